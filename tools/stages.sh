# What both ways of installing share. Each stage leaves a stamp, so a second call goes on where the first one stopped.
# The caller sets $prefix.

FIREDRAKE_VERSION=2026.10.0
# What Firedrake's own build imports.
BUILD_PACKAGES=(hatchling pybind11 packaging petsctools rtree firedrake-rtree libsupermesh)

say() { echo "biotfd: $*" >&2; }

begin() {
    mkdir -p "$prefix/logs" "$prefix/stamps"
    unset PETSC_ARCH PYTHONPATH
    export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 OMP_NUM_THREADS=1
}

stage() {
    local name=$1 title=$2 log=$prefix/logs/$1.log status
    [ ! -e "$prefix/stamps/$name" ] || return 0
    say "$title"
    # Not in an `if`: bash would switch off errexit inside the stage.
    set +e
    (set -e; "$name") >"$log" 2>&1
    status=$?
    set -e
    if [ $status -ne 0 ]; then
        tail -n 30 "$log" >&2
        say "this stage failed; its whole output is in $log. Mend the cause and repeat the command."
        exit 1
    fi
    touch "$prefix/stamps/$name"
}
