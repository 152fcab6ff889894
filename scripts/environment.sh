# Sourced by the other scripts. It makes .venv, installs the project again whenever pyproject.toml has changed,
# and puts .venv first on the PATH.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

use_environment() {
    local extras=$1 stamp="$root/.venv/installed-$1"
    if [ ! -x "$root/.venv/bin/pip" ]; then
        "${PYTHON:-python3}" -c 'import sys; sys.exit("Python 3.11 or later is needed: set PYTHON." if sys.version_info < (3, 11) else 0)'
        "${PYTHON:-python3}" -m venv "$root/.venv"
    fi
    if ! cmp -s "$root/pyproject.toml" "$stamp"; then
        echo "Installing into $root/.venv ..." >&2
        "$root/.venv/bin/pip" install --quiet --disable-pip-version-check --editable "$root[$extras]" >&2
        cp "$root/pyproject.toml" "$stamp"
    fi
    PATH="$root/.venv/bin:$PATH"
}

# Installs Debian packages where that needs no password, and fails otherwise.
install_packages() {
    command -v apt-get >/dev/null || return 1
    local missing=() as_root=()
    for package in "$@"; do
        dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing+=("$package")
    done
    [ ${#missing[@]} -gt 0 ] || return 0
    if [ "$(id -u)" != 0 ]; then
        sudo -n true 2>/dev/null || return 1
        as_root=(sudo -n)
    fi
    echo "Installing ${missing[*]} ..." >&2
    "${as_root[@]}" apt-get update -qq >&2
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}
