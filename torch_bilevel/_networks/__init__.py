"""What is known of a network: its layers, its coupled channels, and what they cost."""

from torch_bilevel._networks._channels import (
    Member,
    Members,
    coupled_channels,
    find_removable,
    remove_dead_channels,
)
from torch_bilevel._networks._configs import update_configs
from torch_bilevel._networks._costs import Costs, Floats, share_cut
from torch_bilevel._networks._layers import Role, a_few, by_reason, excluded, guess_roles, roles_in
from torch_bilevel._networks._narrowing import head_sizes, mark, narrowed, replace_tensors

__all__ = [
    "Costs",
    "Floats",
    "Member",
    "Members",
    "Role",
    "a_few",
    "by_reason",
    "coupled_channels",
    "excluded",
    "find_removable",
    "guess_roles",
    "head_sizes",
    "mark",
    "narrowed",
    "remove_dead_channels",
    "replace_tensors",
    "roles_in",
    "share_cut",
    "update_configs",
]
