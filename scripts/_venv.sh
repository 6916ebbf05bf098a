# Sourced by the other scripts: `use_venv EXTRA` enters .venv, installing the extra if need be.
cd "$(dirname "${BASH_SOURCE[0]}")/.."

use_venv() {
    [ -x .venv/bin/pip ] || "${PYTHON:-python3}" -m venv .venv
    export PATH="$PWD/.venv/bin:$PATH"
    local installed=".venv/installed-$1.toml"
    if ! cmp -s pyproject.toml "$installed"; then
        echo "Installing torch_bilevel[$1] into .venv; torch is large, so this takes a while." >&2
        pip install --quiet --editable ".[$1]" >&2
        cp pyproject.toml "$installed"
    fi
}
