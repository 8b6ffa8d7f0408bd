//! The flags of `run --image`, which mean what they do to `docker run`.

use std::io::{self, IsTerminal};
use std::path::Path;

use crackbox_relay::tls;
use crackbox_sandbox::Roots;
use crackbox_sandbox::docker::{ContainerOptions, SidecarOptions};
use ipnet::Ipv4Net;

use super::docker_config;

#[derive(clap::Args)]
#[command(next_help_heading = "Docker")]
pub(crate) struct ContainerFlags {
    /// Run the command in a container of this image instead of in namespaces
    #[arg(long)]
    pub(crate) image: Option<String>,
    /// Mount a host path or a named volume
    #[arg(long, short, value_name = "SOURCE:TARGET[:ro]", requires = "image")]
    volume: Vec<String>,
    /// The working folder in the container
    #[arg(long, short, value_name = "FOLDER", requires = "image")]
    workdir: Option<String>,
    /// Run as this user
    #[arg(short = 'u', value_name = "USER[:GROUP]", requires = "image")]
    run_as: Option<String>,
    #[arg(skip)]
    runs_as_caller: bool,
    /// Pass standard input on
    #[arg(long, short, requires = "image")]
    interactive: bool,
    /// Give the command a terminal
    #[arg(long, short, requires = "image")]
    tty: bool,
    /// Replace the image's entrypoint
    #[arg(long, value_name = "PROGRAM", requires = "image")]
    entrypoint: Option<String>,
    /// Limit processor time, as in 1.5
    #[arg(long, value_name = "COUNT", value_parser = nano_cpus, requires = "image")]
    cpus: Option<i64>,
    /// An OCI runtime that the engine knows, such as runsc for gVisor
    #[arg(long, value_name = "NAME", requires = "image")]
    runtime: Option<String>,
}

#[derive(Default, clap::Args)]
#[command(next_help_heading = "Docker")]
pub(crate) struct SidecarFlags {
    /// The network by which the sidecar reaches origins
    #[arg(long, value_name = "NETWORK", default_value = "bridge")]
    egress_network: String,
    /// The sidecar's image [default: built from this executable]
    #[arg(long, value_name = "IMAGE", env = "CRACKBOX_IMAGE")]
    proxy_image: Option<String>,
    /// The range that internal networks are taken from [default: 198.19.0.0/16; 198.18.0.0/17 for a shared daemon]
    #[arg(long, value_name = "CIDR", env = "CRACKBOX_SUBNET")]
    subnet: Option<Ipv4Net>,
}

impl ContainerFlags {
    /// The paths of the host that the container can write to.
    pub(crate) fn writable_paths(&self) -> impl Iterator<Item = &str> {
        self.volume.iter().filter_map(|volume| {
            let (source, rest) = volume.split_once(':')?;
            let is_read_only = rest.split([':', ',']).skip(1).any(|option| option == "ro");
            (source.starts_with(['/', '.']) && !is_read_only).then_some(source)
        })
    }

    /// Makes the container as like a namespace sandbox as the flags allow: the project at its own path, the same user,
    /// and the same input and terminal.
    pub(crate) fn work_in(&mut self, project: &Path, working_folder: &Path) {
        if self.workdir.is_none() {
            self.volume.push(format!("{0}:{0}", project.display()));
            self.workdir = Some(working_folder.display().to_string());
        }
        self.runs_as_caller = true;
        self.interactive = true;
        self.tty |= io::stdin().is_terminal() && io::stdout().is_terminal();
    }

    pub(super) fn options(&self) -> ContainerOptions {
        ContainerOptions {
            image: self.image.as_deref().unwrap_or_default().trim().into(),
            volumes: self.volume.clone(),
            workdir: self.workdir.clone(),
            user: self.run_as.clone(),
            runs_as_caller: self.runs_as_caller,
            interactive: self.interactive,
            tty: self.tty,
            entrypoint: self.entrypoint.clone(),
            nano_cpus: self.cpus,
            runtime: self.runtime.clone(),
            find_login: docker_config::find_login,
        }
    }
}

impl SidecarFlags {
    pub(super) fn options(&self) -> SidecarOptions {
        SidecarOptions {
            egress_network: self.egress_network.clone(),
            image: self.proxy_image.clone(),
            subnet: self.subnet,
            roots: Roots {
                all: tls::system_roots(),
                added: String::new(),
                system_paths: &tls::SYSTEM_BUNDLES,
            },
            find_login: docker_config::find_login,
        }
    }
}

/// The engine reads zero as no limit, so it is refused.
fn nano_cpus(text: &str) -> Result<i64, &'static str> {
    const FORM: &str = "write a number of processors such as 1.5";
    let billionths = text.trim().parse::<f64>().map_err(|_| FORM)? * 1e9;
    (1.0..9e18)
        .contains(&billionths)
        .then_some(billionths as i64)
        .ok_or(FORM)
}
