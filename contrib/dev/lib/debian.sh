# shellcheck shell=bash
# What this machine's apt knows about Debian.

# The mirror that it takes Debian's main archive from.
debian_mirror() {
	# shellcheck disable=SC2016 # apt fills it in
	apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' 'Identifier: Packages' |
		sed -n 1p | grep . || die "apt knows of no Debian mirror.  Try apt-get update."
}
