//! The subcommands of `proxyd`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::Parser;
use proxyd::{Daemon, Settings};
use serde_json::Value;

use crate::admin_client::{AdminClient, block_on};
use crate::failure::{FAILED, OrExit};
use crate::instance::{Instance, new_key};
use crate::links;
use crate::listen::{StopSignal, bind_socket};
use crate::terminal::{print, read_new_password, say};

/// The auth-gated reverse proxy. It starts from DATA_DIR, PROXYD_LISTEN, AUTH_SECRET, PROXYD_HMAC_SECRET and
/// PROXYD_ROUTES_JSON; the last four may be in DATA_DIR/.env.
#[derive(Parser)]
#[command(name = "proxyd", version, max_term_width = 120)]
struct Proxyd {
    /// A TOML file with listeners, TLS, sites, accounts and limits
    #[arg(long, value_name = "FILE", env = "PROXYD_CONFIG", global = true)]
    config: Option<PathBuf>,
    /// Where the store is [default: crackbox in the XDG state folder]
    #[arg(long, value_name = "FOLDER", env = "DATA_DIR", global = true)]
    data_dir: Option<String>,
    /// Use this instance's data folder
    #[arg(long, value_name = "NAME", global = true)]
    instance: Option<String>,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Serve; this is the default
    Serve,
    /// Check the configuration, and change nothing
    Check,
    /// Have the running proxyd read its configuration again, as SIGHUP does
    Reload,
    /// Hash a password from standard input or a hidden prompt, for an [[account]]
    HashPassword,
}

pub(crate) fn definition() -> clap::Command {
    <Proxyd as clap::CommandFactory>::command()
}

pub fn main() -> ExitCode {
    crate::terminal::speak_as("proxyd");
    crate::terminal::show_warnings();
    crate::guard_memory();
    match Proxyd::parse().run().or_exit(FAILED) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => failure.report(),
    }
}

impl Proxyd {
    fn run(self) -> Result<()> {
        let folder = self.data_dir.filter(|folder| !folder.is_empty()).map(PathBuf::from);
        let folder = folder.map(within_the_originals_mount);
        let instance = Instance::choose(self.instance.as_deref(), folder)?;
        if let Some(config) = &self.config {
            links::remembered().refuse_way_out("--config", config)?;
        }
        match self.command.unwrap_or(Command::Serve) {
            Command::Serve => serve(instance, self.config),
            Command::Check => check(&instance, self.config.as_deref()),
            Command::Reload => reload(&instance),
            Command::HashPassword => hash_password(),
        }
    }
}

/// The Go original's Compose files mount only one folder below `DATA_DIR`, and leave the rest closed to proxyd's user.
fn within_the_originals_mount(data_folder: PathBuf) -> PathBuf {
    let is_writable = |folder: &Path| rustix::fs::access(folder, rustix::fs::Access::WRITE_OK).is_ok();
    let mount = data_folder.join("store/routd");
    let instance = Instance { folder: data_folder };
    if is_writable(&instance.folder) || instance.has_store() || !is_writable(&mount) {
        return instance.folder;
    }
    mount.join("arizuko_proxyd")
}

fn check(instance: &Instance, config: Option<&Path>) -> Result<()> {
    let mut variables = instance.variables()?;
    // A missing key is no fault, since the first start makes one.
    variables.entry("AUTH_SECRET".into()).or_insert_with(new_key);
    let settings = Settings::load(variables, config)?;
    for warning in settings.warnings() {
        say!("{warning}");
    }
    print("the configuration is good\n")
}

fn reload(instance: &Instance) -> Result<()> {
    let daemon = AdminClient::of_proxyd(instance);
    let answer = block_on(daemon.json(http::Method::POST, "/reload", &Value::Null))?;
    if let Some(warnings) = answer["warnings"].as_array() {
        for warning in warnings.iter().filter_map(Value::as_str) {
            say!("{warning}");
        }
    }
    print("reloaded\n")
}

fn hash_password() -> Result<()> {
    let password = read_new_password()?;
    anyhow::ensure!(!password.is_empty(), "the password is empty");
    let hash = proxyd::hash_password(&password).context("cannot hash that")?;
    print(&format!("{hash}\n"))
}

fn serve(instance: Instance, config: Option<PathBuf>) -> Result<()> {
    crackbox_relay::raise_descriptor_limit();
    let mut signals = StopSignal::watch()?.and_hang_ups()?;
    let store = instance.open_store().context("DATA_DIR")?;
    let socket = instance.proxyd_socket();
    let load = move || anyhow::Ok(Settings::load(instance.variables()?, config.as_deref())?);
    let settings = load()?;
    for warning in settings.warnings() {
        say!("{warning}");
    }
    let load_again = move || load().map_err(|error| format!("{error:#}"));
    let daemon = Daemon::start(settings, store, Box::new(load_again))?;
    match bind_socket(&socket) {
        Ok(listener) => daemon.serve_admin_socket(listener)?,
        Err(error) => say!("{error:#}; reload with SIGHUP"),
    }
    for (name, address) in daemon.addresses() {
        say!("{name} listening on {address}");
    }
    while signals.next_is_hang_up() {
        match daemon.reload() {
            Ok(warnings) => {
                for warning in warnings {
                    say!("{warning}");
                }
                say!("reloaded");
            }
            Err(error) => say!("keeping the old configuration: {error}"),
        }
    }
    say!("draining connections");
    daemon.drain();
    Ok(())
}
