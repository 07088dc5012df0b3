# shellcheck shell=bash
# What the Debian packages and the PGXN archive say about themselves.
# shellcheck disable=SC2034 # for the caller

version=$(sed -n "s/^default_version = '\(.*\)'/\1/p" crabtel.control)
abstract=$(sed -n "s/^comment = '\(.*\)'/\1/p" crabtel.control)

# PGXN wants three numbers.
[[ $version == *.*.* ]] || version+=.0

# Both formats need a maintainer, and that is whoever builds them.
name=${DEBFULLNAME:-$(git config user.name 2> /dev/null || id -un)}
address=${DEBEMAIL:-$(git config user.email 2> /dev/null || echo "$(id -un)@$(uname -n).invalid")}
maintainer="$name <$address>"

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir -p build
