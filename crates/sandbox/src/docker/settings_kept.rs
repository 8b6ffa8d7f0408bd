//! Reads a container's settings back, since an engine may drop one that it cannot keep and say nothing.

use anyhow::{Result, ensure};

use super::engine::{Engine, Plainly};
use super::limiting::pids_limit;
use super::options::ContainerOptions;
use crate::limits::Limits;

pub(super) async fn check(engine: &Engine, container: &str, options: &ContainerOptions, limits: &Limits) -> Result<()> {
    let wanted_limits = [
        ("--memory", limits.memory.map(u64::cast_signed)),
        ("--pids", pids_limit(limits)),
        ("--cpus", options.nano_cpus),
    ];
    if options.runtime.is_none() && wanted_limits.iter().all(|(_, wanted)| wanted.is_none()) {
        return Ok(());
    }
    let found = engine.inspect_container(container, None).await.plainly()?;
    let kept = found.host_config.unwrap_or_default();
    if let Some(runtime) = &options.runtime {
        let advice = if engine.is_podman {
            "Podman takes its runtime from containers.conf alone"
        } else {
            "use an engine that knows it"
        };
        ensure!(
            kept.runtime == options.runtime,
            "the engine ignored --runtime {runtime}; {advice}"
        );
    }
    let kept_limits = [kept.memory, kept.pids_limit, kept.nano_cpus.max(kept.cpu_quota)];
    for ((flag, wanted), kept) in wanted_limits.into_iter().zip(kept_limits) {
        ensure!(
            wanted.is_none() || kept.is_some_and(|limit| limit > 0),
            "the engine ignored {flag}; a rootless one needs cgroup v2 to keep it"
        );
    }
    Ok(())
}
