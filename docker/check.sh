#!/usr/bin/env bash
# Builds docker/Dockerfile with buildah, and runs the demo in it with no network but loopback.
#   docker/check.sh                 builds on the Dockerfile's base, pulled from its registry
#   docker/check.sh --debootstrap   builds on a base made from this machine's Debian mirror instead
# Run it as root, with Debian's buildah, debootstrap and iproute2. It needs no container engine.
set -euo pipefail
cd "$(dirname "$0")/.."

image=localhost/medmatch:check
export BUILDAH_ISOLATION=${BUILDAH_ISOLATION:-chroot}
scratch=$(mktemp -d)
containers=()
clean_up() {
  ((${#containers[@]} == 0)) || buildah rm "${containers[@]}" >/dev/null
  rm -rf --one-file-system "$scratch"
}
trap clean_up EXIT

# Make an image that is laid out like the Dockerfile's base: Debian 12, with Python 3.11 and pip in
# /usr/local. It trusts this machine's certificates, in case packages come through a proxy.
make_base() {
  local root=$scratch/root bundle=/etc/ssl/certs/ca-certificates.crt mirror
  # shellcheck disable=SC2016  # apt expands it
  mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p)
  debootstrap --variant=minbase --include=python3,python3-venv bookworm "$root" \
    "${mirror:?No Debian mirror is known. Run apt-get update on a Debian machine}" >/dev/null
  chroot "$root" python3 -m venv /usr/local
  cp "$bundle" "$root/usr/local/certificates.crt"
  printf '[global]\ncert = /usr/local/certificates.crt\n' >"$root/usr/local/pip.conf"
  rm -r "$root"/var/cache/apt/* "$root"/var/lib/apt/lists/* "$root"/usr/share/{doc,info,locale,man}
  containers+=("$(buildah from scratch)")
  buildah add --quiet "${containers[-1]}" "$root" /
  buildah config --env PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "${containers[-1]}"
  buildah commit --quiet "${containers[-1]}" "$1" >/dev/null
}

base=()
case "$*" in
"") ;;
--debootstrap)
  base=(--pull-never --from localhost/medmatch-base)
  buildah inspect --type image "${base[-1]}" &>/dev/null || make_base "${base[-1]}"
  ;;
*)
  echo "usage: docker/check.sh [--debootstrap]" >&2
  exit 2
  ;;
esac
buildah bud "${base[@]}" --file docker/Dockerfile --tag "$image" .

# No user is named, so this runs as the one that the image sets. Its "host" network is the new one.
containers+=("$(buildah from --pull-never "$image")")
# shellcheck disable=SC2016  # the inner shells expand these
unshare --net sh -c 'ip link set lo up && exec "$@"' sh \
  buildah run --network host "${containers[-1]}" -- sh -exc '
    test "$(id -u)" = 10001
    test "$(wc -l </proc/net/route)" -le 1
    medmatch demo --out /tmp/demo
    test -s /tmp/demo/report.html'
echo "The demo ran in this image:"
buildah images "$image"
