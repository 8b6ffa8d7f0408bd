//! Joins a sandbox to its proxy: in this process for namespaces, and in a container for Docker.

mod docker_config;
mod docker_flags;
mod held;
#[cfg(target_os = "linux")]
mod in_namespaces;
mod launch;
mod limits;
mod login_folder;
mod masking;
mod notices;
mod resource_flags;
mod sandbox_flags;
mod shared_daemon;
mod sidecar;
mod sidecar_process;
mod sidecar_protocol;
mod sidecar_source;

use std::process::ExitCode;

use anyhow::Result;
use crackbox_sandbox::changes::{Held, Listed};
use crackbox_sandbox::{Ending, docker};

pub(crate) use self::docker_config::endpoint as docker_endpoint;
pub(crate) use self::docker_flags::{ContainerFlags, SidecarFlags};
#[cfg(target_os = "linux")]
pub(crate) use self::in_namespaces::run as in_namespaces;
pub(crate) use self::launch::Launch;
pub(crate) use self::login_folder::{check_login, lend_login_folder};
pub(crate) use self::sandbox_flags::SandboxFlags;
pub(crate) use self::shared_daemon::InstanceDaemon;
pub(crate) use self::sidecar::run as in_container;
pub(crate) use self::sidecar_process::serve_as_sidecar;

#[cfg(not(target_os = "linux"))]
pub(crate) fn in_namespaces(_: Launch) -> Result<Ending> {
    anyhow::bail!("the namespace sandbox needs Linux; use --image")
}

/// What the command would see of the files, as text for the user.
pub(crate) fn describe_view(launch: &Launch, container: &ContainerFlags) -> Result<String> {
    if container.image.is_some() {
        return docker::show_view(&launch.spec(), &container.options());
    }
    #[cfg(target_os = "linux")]
    return crackbox_sandbox::namespace::show_view(&launch.spec());
    #[cfg(not(target_os = "linux"))]
    anyhow::bail!("the namespace sandbox needs Linux; use --image")
}

/// Ends as the command did. A shell script stops on Ctrl-C only if it gets the signal and its child dies of it.
pub(crate) fn end_alike(ending: Ending) -> ExitCode {
    #[cfg(target_os = "linux")]
    if let Ending::Killed { signal, from_terminal } = ending {
        crackbox_sandbox::namespace::die_of(signal, from_terminal);
    }
    ending.status().into()
}

/// The changes of a run, unless it is still going. One that crashed may have left a container, which is ended.
pub(crate) fn open_held(run: &Listed) -> Result<Option<Held>> {
    run.open(&|| SidecarFlags::default().options(), &notices::show)
}

/// `crackbox image`.
pub(crate) fn print_image(tag: Option<&str>) -> Result<()> {
    let options = SidecarFlags::default().options();
    let name = docker::build_image(&docker_endpoint()?, &options, tag, &notices::show)?;
    println!("{name}");
    Ok(())
}

/// `crackbox gc`.
pub(crate) fn collect_garbage() -> Result<()> {
    let docker::Collected { runs, images } = docker::collect_garbage(&docker_endpoint()?)?;
    println!("removed {runs} abandoned runs and {images} old sidecar images");
    Ok(())
}
