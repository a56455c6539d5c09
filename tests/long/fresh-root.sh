#!/bin/sh
# Usage: fresh-root.sh SUITE ROOT CHECKOUT SCRIPT
#
# Makes the smallest Debian of that suite in the folder ROOT, from this host's mirrors, and runs SCRIPT there in a
# clone of CHECKOUT. It needs root, and mount and PID namespaces of its own.
set -eu
suite=$1 root=$2 checkout=$3 script=$4
# shellcheck source=/dev/null
own=$(. /etc/os-release && echo "$VERSION_CODENAME")

mirror_of() {
	# shellcheck disable=SC2016
	apt-get indextargets --no-release-info --format '$(REPO_URI)' "Release: $1" | head -n 1
}

/usr/sbin/debootstrap --variant=minbase "$suite" "$root" "$(mirror_of "$own")"
echo "deb $(mirror_of "$own-security") $suite-security main" >>"$root/etc/apt/sources.list"
echo force-unsafe-io >"$root/etc/dpkg/dpkg.cfg.d/throw-away"
git -c safe.directory='*' clone --quiet "$checkout" "$root/checkout"

# It reaches its packages and crates as this host does.
cp /etc/hosts "$root/etc"
cp /etc/ssl/certs/ca-certificates.crt "$root/etc/host.crt"

mount -t proc proc "$root/proc"
mount --rbind /dev "$root/dev"
chroot "$root" env --ignore-environment --chdir=/checkout PATH=/usr/sbin:/usr/bin HOME=/root \
	CARGO_HTTP_CAINFO=/etc/host.crt http_proxy="${http_proxy-}" https_proxy="${https_proxy-}" sh -ec "$script"
