"""Glue to other tools. Each framework has a module here, which alone imports it."""

from torch_bilevel.integrations._tensorboard import TensorBoardLogger

__all__ = ["TensorBoardLogger"]
