//! Tells the runtimes whose containers use the host's kernel from those, such as gVisor and Kata, that bring their own.

const PLAIN: [&str; 5] = ["runc", "crun", "youki", "nvidia", "io.containerd.runc.v2"];

/// Whether another container can enter the network and the mounts of one that this runtime runs. In doubt, it cannot.
pub(super) fn is_plain(name: &str) -> bool {
    PLAIN.contains(&name)
}
