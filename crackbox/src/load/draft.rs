//! What each key means: checks the settings one by one, and gathers them into typed values.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Error, Result, bail, ensure};
use crackbox_policy::git::RepositoryRule;
use crackbox_policy::{Host, Mode, Name, Policy, Target, parse_range, split_rules};
use crackbox_relay::tls;

use super::audit_file::Destination;
use super::aws::Aws;
use super::login::{Login, LoginRules, LoginTable};
use super::opener::{Opener, text_of};
use super::place::{DataFolder, Place};
use super::resources::Resources;
use super::secrets::Declarations;
use super::settings::{Setting, Settings, pieces};
use super::sources::Surroundings;
use super::ssh::SshHosts;
use super::{duration, git, list, preset, proxies};
use crate::DenyStyle;
use crate::oauth::Network;

const DEFAULT_ASK_TIMEOUT: Duration = Duration::from_secs(120);
const DNS_PORT: u16 = 53;

/// A plan that still lacks the secrets' values, and whatever is in the store.
pub(super) struct Draft<D> {
    pub(super) place: Place<D>,
    pub(super) policy: Policy,
    pub(super) secrets: Declarations,
    pub(super) ssh: SshHosts,
    /// The way out for crackbox's own requests, and the roots of `--upstream-ca`.
    pub(super) network: Network,
    login_table: Option<LoginTable>,
    pub(super) login_rules: Option<LoginRules>,
    pub(super) aws: Aws,
    pub(super) ask_timeout: Duration,
    pub(super) audit: Option<Destination>,
    pub(super) confinement: Confinement,
    pub(super) deny_style: DenyStyle,
}

/// What a policy says of a confined command's variables and files. A daemon has no use for it.
#[derive(Default)]
pub struct Confinement {
    /// Each variable's name, and its value unless that is inherited.
    pub env: Vec<(String, Option<String>)>,
    pub resources: Resources,
    /// The names of the variables that it does not inherit.
    pub removed_env: Vec<String>,
    pub write: Vec<PathBuf>,
    /// Each is a path, or a pattern.
    pub hide: Vec<PathBuf>,
    pub expose: Vec<PathBuf>,
    /// Files that decide or record what the sandbox may do, so it must not change them.
    pub protect: Vec<PathBuf>,
    /// Whether the command gets a home folder of its own, in place of the user's.
    pub has_private_home: bool,
    /// Whether writes to files that a tool would run are held back, and the patterns that add to the list of those.
    pub holds_what_would_run: bool,
    pub protected_patterns: Vec<String>,
    /// Whether every write to the working folder is held back.
    pub holds_everything: bool,
}

impl<D: DataFolder> Draft<D> {
    /// Fails at the first setting that is wrong, and says where that was written.
    pub(super) fn of(settings: &Settings) -> Result<Self> {
        let mut draft = Self {
            place: Place::unset(),
            policy: Policy::default(),
            secrets: Declarations::default(),
            ssh: SshHosts::default(),
            network: Network::default(),
            login_table: None,
            login_rules: None,
            aws: Aws::default(),
            ask_timeout: DEFAULT_ASK_TIMEOUT,
            audit: None,
            confinement: Confinement::default(),
            deny_style: DenyStyle::default(),
        };
        for setting in &settings.list {
            if let Some((path, list)) = list::read(setting, &*settings.opener)? {
                // The caller has not used `Settings::read_lists`.
                draft.confinement.protect.push(path);
                list::add_to(&mut draft.policy, &list)?;
            } else if matches!(setting.key.as_str(), Setting::ALLOW_LIST | Setting::DENY_LIST) {
                list::add_to(&mut draft.policy, setting)?;
            } else if Resources::KEYS.contains(&setting.key.as_str()) {
                let resources = &mut draft.confinement.resources;
                resources.apply(setting).with_context(|| setting.origin())?;
            } else {
                draft
                    .apply(&setting.key, &setting.value, &*settings.opener)
                    .with_context(|| setting.origin())?;
            }
        }
        draft.ssh.check_against(&draft.policy)?;
        Ok(draft)
    }

    /// Reads the login that the last `[login]` describes, and applies the settings that follow from it.
    pub(super) fn find_login(&mut self, settings: &Settings) -> Result<Option<Login>> {
        let Some(table) = &self.login_table else {
            return Ok(None);
        };
        let network = &self.network;
        let login = Login::find(table, &Surroundings { settings, network })?;
        for setting in &login.settings {
            self.apply(&setting.key, &setting.value, &*settings.opener)
                .context("[login]")?;
        }
        self.confinement
            .hide
            .extend(login.path.exists().then(|| login.path.clone()));
        Ok(Some(login))
    }

    fn apply(&mut self, key: &str, value: &str, opener: &dyn Opener) -> Result<()> {
        match key {
            "allow" => self.allow(value)?,
            "deny" => {
                for rule in split_rules(value)? {
                    self.policy.deny(rule.parse()?);
                }
            }
            "allow-private" => {
                for range in pieces(value) {
                    let range = parse_range(range).map_err(Error::msg)?;
                    self.policy.allow_private(range);
                    self.network.private_ranges.push(range);
                }
            }
            "add-host" => {
                for pin in pieces(value) {
                    let (name, ip) = parse_pin(pin).with_context(|| format!("write NAME:IP in place of {pin:?}"))?;
                    self.network.pins.push((name.to_string(), ip));
                    self.policy.pin(name, ip);
                }
            }
            "preset" => {
                for name in pieces(value) {
                    let preset = preset::find(name)?;
                    self.allow(preset.rules)?;
                    self.secrets.add_preset(preset)?;
                }
            }
            "repo" => git::add_repositories(&mut self.policy, value, RepositoryRule::for_reading)?,
            "push" => git::add_repositories(&mut self.policy, value, RepositoryRule::for_pushing)?,
            "ssh" => self.ssh.add(value, &mut self.policy)?,
            "secret" => self.secrets.add_secrets(value)?,
            "secret-from" => self.secrets.set_origin(value)?,
            "oauth" => self.secrets.set_oauth(value)?,
            "login" => self.login_table = Some(LoginTable::parse(value)?),
            LoginRules::KEY => self.login_rules = Some(LoginRules::parse(value)?),
            "secret-option" => self.secrets.set_options(value)?,
            "placeholder" => self.secrets.set_placeholder(value)?,
            "aws" => self.aws.add_services(value)?,
            "aws-endpoint" => self.aws.add_endpoints(value)?,
            "upstream-ca" => self.trust(Path::new(value), opener)?,
            _ if proxies::KEYS.contains(&key) => proxies::apply(&mut self.network.proxies, key, value)?,
            "dns-upstream" => self.network.resolver = Some(resolver_address(value.trim())?),
            "mode" => self.policy.set_mode(parse_mode(value)?),
            "ask-timeout" => {
                let seconds = duration::seconds(value).map_err(Error::msg)?;
                self.ask_timeout = Duration::from_secs(seconds.into());
            }
            "deny-style" => self.deny_style = parse_deny_style(value)?,
            "audit" => self.audit = Some(Destination::parse(value)),
            "instance" => {
                self.place.instance = Some(D::of_instance(value)?);
                self.place.is_named = true;
            }
            "data-dir" => {
                self.place.instance = Some(D::at(value.into()));
                self.place.is_named = false;
            }
            "folder" => self.place.folder = Some(value.parse()?),
            "user" => self.place.user = Some(value.into()),
            "env" => self.confinement.env.push(parse_variable(value)?),
            "write" => self.confinement.write.push(value.into()),
            "hide" => self.confinement.hide.push(value.into()),
            "expose" => self.confinement.expose.push(value.into()),
            "home" => self.confinement.has_private_home = is_private_home(value)?,
            "protect" => self.confinement.holds_what_would_run = is_on(value)?,
            "protect-file" => self.confinement.protected_patterns.push(value.into()),
            "review" => self.confinement.holds_everything = is_on(value)?,
            _ => bail!("unknown key"),
        }
        Ok(())
    }

    fn allow(&mut self, rules: &str) -> Result<()> {
        for rule in split_rules(rules)? {
            self.policy.allow(rule.parse()?);
        }
        Ok(())
    }

    fn trust(&mut self, path: &Path, opener: &dyn Opener) -> Result<()> {
        let text = text_of(opener.open_settings("the path", path), path)?;
        let pem = tls::certificates_in(&text)
            .with_context(|| format!("{} does not hold certificates in PEM form", path.display()))?;
        self.network.extra_roots.push_str(&pem);
        self.confinement.protect.push(path.into());
        Ok(())
    }
}

fn parse_mode(text: &str) -> Result<Mode> {
    match text.trim().to_ascii_lowercase().as_str() {
        "enforce" => Ok(Mode::Enforce),
        "report" => Ok(Mode::Report),
        "ask" => Ok(Mode::Ask),
        _ => bail!("{text:?} is not a mode; write enforce, report or ask"),
    }
}

fn parse_deny_style(text: &str) -> Result<DenyStyle> {
    match text.trim().to_ascii_lowercase().as_str() {
        "explain" => Ok(DenyStyle::Explain),
        "silent" => Ok(DenyStyle::Silent),
        "agent" => Ok(DenyStyle::Agent),
        _ => bail!("{text:?} is not a style; write explain, silent or agent"),
    }
}

fn is_private_home(text: &str) -> Result<bool> {
    match text.trim().to_ascii_lowercase().as_str() {
        "shared" => Ok(false),
        "private" => Ok(true),
        _ => bail!("{text:?} is not a kind of home; write shared or private"),
    }
}

fn is_on(text: &str) -> Result<bool> {
    match text.trim().to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" => Ok(true),
        "false" | "no" | "off" => Ok(false),
        _ => bail!("write true or false in place of {text:?}"),
    }
}

/// Reads `NAME` or `NAME=VALUE`.
fn parse_variable(text: &str) -> Result<(String, Option<String>)> {
    let (name, value) = match text.split_once('=') {
        Some((name, value)) => (name, Some(value.to_owned())),
        None => (text, None),
    };
    let name = name.trim();
    ensure!(!name.is_empty() && !text.contains('\0'), "write NAME or NAME=VALUE");
    Ok((name.into(), value))
}

/// Reads `NAME:IP` or `NAME=IP`. An IPv6 address may be in brackets.
fn parse_pin(text: &str) -> Option<(Name, IpAddr)> {
    let (name, ip) = text.split_once([':', '='])?;
    let Ok(Host::Name(name)) = name.trim().parse() else {
        return None;
    };
    let ip = ip.trim().trim_matches(['[', ']']).parse().ok()?;
    Some((name, ip))
}

/// A resolver that is given by name is looked up once, now, and an IPv4 address of it is preferred.
fn resolver_address(text: &str) -> Result<SocketAddr> {
    if let Ok(ip) = text.parse::<IpAddr>() {
        return Ok(SocketAddr::new(ip, DNS_PORT));
    }
    let target =
        Target::parse(text, Some(DNS_PORT)).with_context(|| format!("write HOST:PORT in place of {text:?}"))?;
    let addresses = target.to_string().to_socket_addrs().ok();
    let preferred = addresses.and_then(|addresses| addresses.min_by_key(SocketAddr::is_ipv6));
    preferred.with_context(|| format!("cannot resolve {}; give the resolver's address", target.host))
}
