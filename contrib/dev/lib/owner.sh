# shellcheck shell=bash
# The account that owns the private servers: the caller, or postgres in place of root.
#
# That account may be unable to read the checkout, so it works on a copy.  Root never
# writes into the account's folders or runs a program from them.

if ((EUID == 0)); then
	owner=postgres
	as_owner=(setpriv --reuid "$owner" --regid "$owner" --init-groups
		env USER="$owner" LOGNAME="$owner" HOME=/nonexistent)
	id "$owner" &> /dev/null || die "As root, the servers need an account named $owner."
else
	owner=$(id -un)
	as_owner=(env)
fi

# copy_checkout DIR: replace DIR with the sources, leaving out what was built from them.
copy_checkout() {
	"${as_owner[@]}" rm -rf "$1"
	"${as_owner[@]}" mkdir "$1"
	tar -c --exclude={./.git,./build,./results,./contrib/cli/crabtel,'*.o','*.so'} . | "${as_owner[@]}" tar -x -m -C "$1"
}
