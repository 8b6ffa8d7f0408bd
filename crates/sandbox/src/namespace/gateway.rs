//! The gateway process: makes the namespaces, starts init in them, and stays behind to attend to it.

use std::fs::{self, File};
use std::io::{self, Seek};

use std::process::ExitCode;

use anyhow::{Context, Result, anyhow, bail};
use nix::sched::{CloneFlags, unshare};
use nix::unistd::ForkResult;
use rustix::process::{Signal, getegid, geteuid, set_parent_process_death_signal};

use super::attendant::Attendant;
use super::blueprint::Blueprint;
use super::channel::{Channel, Order, Report};
use super::moves::Moves;
use super::network::Network;
use super::remounter::{self, Remounter};
use super::{init, janitor};
use crate::docker::{PROBE_ARGUMENT, RECLAIMER_ARGUMENT, give_to_owner, report_on};
use crate::publish::multiplex::{self, RELAY_ARGUMENT};
use crate::sys;
use crate::watch::MENDER_ARGUMENT;

/// The exit status of a run whose sandbox could not be built.
const NO_SANDBOX: u8 = 125;

/// The first argument that makes this executable the gateway; the second is its channel's descriptor.
pub(super) const ARGUMENT: &str = "--as-sandbox-gateway";

/// Kernel settings that forbid user namespaces: the value that does, and the one that mends it.
const SWITCHES: [(&str, &str, &str); 3] = [
    ("user.max_user_namespaces", "0", "15000"),
    ("kernel.unprivileged_userns_clone", "0", "1"),
    ("kernel.apparmor_restrict_unprivileged_userns", "1", "0"),
];

/// To be called first thing in `main`. If a back end started this process as its helper, does that job and gives its status.
pub fn enter_if_helper() -> Option<ExitCode> {
    let mut arguments = std::env::args_os().skip(1);
    let role = arguments.next()?;
    let operand = arguments.next()?;
    match role.to_str()? {
        MENDER_ARGUMENT => return Some(status_of(remounter::mend_container(operand.as_ref()))),
        RECLAIMER_ARGUMENT => return Some(status_of(give_to_owner(operand.as_ref()))),
        PROBE_ARGUMENT => return Some(status_of(report_on(operand.to_str()?.parse().ok()?))),
        RELAY_ARGUMENT => {
            return Some(status_of(multiplex::serve_standard_streams(
                operand.to_str()?.parse().ok()?,
            )));
        }
        janitor::ARGUMENT => return Some(status_of(janitor::wait_and_tidy(operand.as_ref()))),
        _ => {}
    }
    if role != ARGUMENT {
        return None;
    }
    let descriptor = operand.to_str()?.parse().ok()?;
    let Ok(supervisor) = sys::keep_only(descriptor).map(Channel::from) else {
        return Some(NO_SANDBOX.into());
    };
    // Init's errors come back through here too.
    if let Err(error) = build_and_stay(&supervisor) {
        let why = format!("cannot build the sandbox: {error:#}");
        let _ = supervisor.send(&Report::Failed {
            status: NO_SANDBOX,
            why,
        });
    }
    Some(ExitCode::SUCCESS)
}

fn status_of(job: Result<()>) -> ExitCode {
    job.map_or(NO_SANDBOX.into(), |()| ExitCode::SUCCESS)
}

fn build_and_stay(supervisor: &Channel) -> Result<()> {
    let is_root = geteuid().is_root();
    let namespaces = enter_namespaces();
    let Some((Order::Start { foreground }, Some(file))) = supervisor.receive()? else {
        bail!("it was not started")
    };
    let Some((Order::Watcher, Some(watcher))) = supervisor.receive()? else {
        bail!("it was given no watcher")
    };
    namespaces.map_err(|error| explain_refusal(error, is_root))?;
    set_parent_process_death_signal(Some(Signal::KILL))?;
    let mut file = File::from(file);
    file.rewind()?;
    let blueprint: Blueprint = serde_json::from_str(&io::read_to_string(file)?)?;
    let network = Network::build(&blueprint.network, supervisor).context("its network")?;

    let (to_init, to_gateway) = Channel::pair()?;
    let ForkResult::Parent { child } = sys::fork()? else {
        drop(to_init);
        drop(watcher);
        return init::run(blueprint, network.inside, foreground, supervisor, to_gateway);
    };
    drop(to_gateway);
    let mut attended = Ok(());
    // Init sends its mount namespace, and then its held calls. If it does not, it has failed, and has said why.
    if let Some(((), Some(mounts))) = to_init.receive()?
        && let Some(((), calls)) = to_init.receive()?
    {
        let attendant = Attendant {
            init: child,
            network,
            opens_ports: blueprint.network.any_port,
            supervisor,
            watcher: watcher.into(),
            remounter: Remounter::new(mounts),
            moves: Moves::new(&blueprint.layout)?,
            has_told_of_shedding: false,
        };
        attended = attendant.attend(calls, &to_init);
    }
    if attended.is_err() {
        nix::sys::signal::kill(child, nix::sys::signal::SIGKILL)?;
    }
    // This returns only when every process of the sandbox is gone.
    nix::sys::wait::waitpid(child, None)?;
    attended
}

/// The caller keeps their own user and group numbers, so files look as they do outside.
fn enter_namespaces() -> io::Result<()> {
    let user = geteuid().as_raw();
    let group = getegid().as_raw();
    unshare(CloneFlags::CLONE_NEWUSER)?;
    fs::write("/proc/self/setgroups", "deny")?;
    fs::write("/proc/self/uid_map", format!("{user} {user} 1"))?;
    fs::write("/proc/self/gid_map", format!("{group} {group} 1"))?;
    Ok(unshare(
        CloneFlags::CLONE_NEWNET | CloneFlags::CLONE_NEWPID | CloneFlags::CLONE_NEWIPC,
    )?)
}

fn explain_refusal(error: io::Error, is_root: bool) -> anyhow::Error {
    // The kernel maps user 0 only for a process with a capability, and a sandbox leaves it none.
    if is_root && std::path::Path::new(crate::trust::BUNDLE_PATH).exists() {
        return anyhow!("root cannot nest one sandbox in another ({error}); start the outer one as an ordinary user");
    }
    let read = |name: &str| fs::read_to_string(format!("/proc/sys/{}", name.replace('.', "/"))).unwrap_or_default();
    anyhow!("user namespaces are forbidden here ({error}). {}", mend(read))
}

fn mend(read: impl Fn(&str) -> String) -> String {
    match SWITCHES
        .into_iter()
        .find(|(name, forbids, _)| read(name).trim() == *forbids)
    {
        Some((name, _, allows)) if name.contains("apparmor") => {
            let program = std::env::current_exe().unwrap_or_default();
            format!(
                "AppArmor restricts them, as on Ubuntu 24.04. Allow them for this program alone:\n  \
                 echo 'abi <abi/4.0>, profile crackbox \"{}\" flags=(unconfined) {{ userns, }}' \
                 | sudo tee /etc/apparmor.d/crackbox\n  sudo apparmor_parser -r /etc/apparmor.d/crackbox\n\
                 or for every program: sudo sysctl {name}={allows}",
                program.display()
            )
        }
        Some((name, _, allows)) => format!("Allow them with: sudo sysctl {name}={allows}"),
        None => "Inside a container, its seccomp or AppArmor profile must allow them.".into(),
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn apparmor_gets_a_profile_and_other_causes_do_not() {
        let on_ubuntu = super::mend(|_| "1\n".into());
        assert!(on_ubuntu.contains("{ userns, }") && on_ubuntu.contains("apparmor_restrict_unprivileged_userns=0"));
        assert!(super::mend(|_| String::new()).contains("container"));
    }
}
