//! A finished policy: the settings, with the secrets' values and the store's part filled in.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use crackbox_policy::{Host, Hosts, Policy, Rule};
use crackbox_relay::tls;

use super::audit_file::Destination;
use super::draft::{Confinement, Draft};
use super::environment::{secret_file, secret_from_environment};
use super::git::warn_of_unnarrowed_keys;
use super::login::Login;
use super::place::{DataFolder, Place};
use super::secrets::{Resolved, Values, warn_of_signing_keys};
use super::settings::Settings;
use super::sources::Surroundings;
use super::stored::{Stored, Subscription};
use super::warnings;
use crate::upstream::proxies::Proxies;
use crate::{AgentLoan, Authority, Config, DenyStyle, Overlay, Profile, SecretValue, UpstreamProxy};

/// The name of the machine that a sandbox runs on, whose loopback is not the sandbox's own.
pub const HOST_ALIAS: &str = "host.crackbox.internal";

/// All that is needed to start a daemon and to confine a command. `D` is the program's kind of [`DataFolder`].
pub struct Plan<D> {
    pub profile: Profile,
    pub place: Place<D>,
    /// Set if `--folder` is given; `profile` then includes it.
    pub stored: Option<Stored>,
    /// The roots that origins are verified against, as PEM: the system's, and those of `--upstream-ca`.
    pub roots: String,
    /// The roots of `--upstream-ca` alone.
    pub extra_roots: String,
    /// Where ask mode saves an answer that no folder takes.
    pub answers_file: Option<PathBuf>,
    pub ask_timeout: Duration,
    /// `None` leaves the choice to the command.
    pub audit: Option<Destination>,
    pub confinement: Confinement,
    /// The user's ssh agent, if `--ssh` lends it and this plan is for a real run.
    pub ssh_agent: Option<AgentLoan>,
    /// What a `[login]` comes to on this machine.
    pub login: Option<Login>,
    proxies: Proxies,
    dns_upstream: Option<SocketAddr>,
    deny_style: DenyStyle,
}

impl<D: DataFolder> Plan<D> {
    /// Takes the secrets' values from the environment, and from the files and commands that the settings name.
    pub fn new(settings: &Settings) -> Result<Self> {
        Self::make(settings, Values::Fetched)
    }

    /// For commands that send nothing. Each secret that a real run would have gets a dummy value.
    pub fn without_values(settings: &Settings) -> Result<Self> {
        Self::with_values(settings, &|name, is_required| {
            let is_in_use = is_required || secret_from_environment(name, &*settings.opener)?.is_some();
            Ok(is_in_use.then(|| SecretValue::new("-")))
        })
    }

    /// `value_of` is given a secret's name, and whether the plan fails without its value.
    pub fn with_values(
        settings: &Settings,
        value_of: &dyn Fn(&str, bool) -> Result<Option<SecretValue>>,
    ) -> Result<Self> {
        Self::make(settings, Values::Given(value_of))
    }

    fn make(settings: &Settings, values: Values<'_>) -> Result<Self> {
        let mut draft = Draft::of(settings)?;
        draft.confinement.hide.extend(draft.secrets.files());
        let ssh_agent = match values {
            Values::Fetched => draft.ssh.loan(&draft.policy, &*settings.opener)?,
            Values::Given(_) => None,
        };
        let mut login = draft.find_login(settings)?;
        let for_aws = draft.aws.declare(&mut draft.secrets, settings, values)?;
        // They come first, so that `--env` overrides them.
        draft.confinement.env.splice(..0, for_aws.set);
        draft.confinement.removed_env.extend(for_aws.removed);
        let from_store = Subscription::open(&draft.place, &mut draft.secrets)?;
        let network = draft.network;
        let around = Surroundings {
            settings,
            network: &network,
        };
        let Resolved { mut secrets, rules } = draft.secrets.resolve(&around, values)?;

        let mut policy = draft.policy;
        warn_of_voiding(&policy, from_store.as_ref().map(|(_, overlay)| overlay), &rules);
        for (_, rule) in rules {
            policy.allow(rule);
        }
        if let Some(rules) = &draft.login_rules {
            rules.apply(&mut policy, &mut secrets).context("[login]")?;
        }
        if let Some(login) = &mut login {
            login.fill_in(&secrets);
        }
        pin_host_alias(&mut policy)?;
        let mut proxies = network.proxies.parse().map_err(anyhow::Error::msg)?;
        // For a container the alias has an address that is not loopback, and it still means this machine.
        proxies.bypass.push(format!("={HOST_ALIAS}:*").parse()?);

        let mut plan = Self {
            profile: Profile::new(policy, secrets)?,
            place: draft.place,
            stored: None,
            roots: format!("{}\n{}", tls::system_roots(), network.extra_roots),
            extra_roots: network.extra_roots,
            answers_file: settings.main_file.clone(),
            ask_timeout: draft.ask_timeout,
            audit: draft.audit,
            confinement: draft.confinement,
            ssh_agent,
            login,
            proxies,
            dns_upstream: network.resolver,
            deny_style: draft.deny_style,
        };
        // This comes before the overlay, since a stored secret is read from no file.
        plan.guard_own_files(&settings.files);
        if let Some((subscription, overlay)) = from_store {
            let base = plan.profile;
            plan.profile = overlay.over(&base)?;
            plan.stored = Some(Stored {
                base,
                overlay,
                subscription,
            });
        }
        warn_of_signing_keys(&plan.profile);
        warn_of_unnarrowed_keys(&plan.profile);
        Ok(plan)
    }

    /// Keeps a confined command from reading the files that hold secrets, and from changing its policy or its audit.
    fn guard_own_files(&mut self, policy_files: &[PathBuf]) {
        let Confinement { hide, protect, .. } = &mut self.confinement;
        for secret in self.profile.secrets() {
            if let Some(path) = secret_file(secret.name()) {
                hide.push(path);
            }
        }
        // The upstream proxy's password may be written in one of them.
        if !self.proxies.are_from_variables && self.proxies.all().any(UpstreamProxy::has_credentials) {
            hide.extend_from_slice(policy_files);
        }
        protect.extend_from_slice(policy_files);
        if let Some(Destination::File(path)) = &self.audit {
            protect.push(path.clone());
        }
    }

    /// Fails if an upstream is on loopback, which in a container is not this machine's.
    pub fn check_reachable_from_container(&self) -> Result<()> {
        let is_proxy_local = self.proxies.all().any(UpstreamProxy::is_on_loopback);
        let is_resolver_local = self.dns_upstream.is_some_and(|address| address.ip().is_loopback());
        let flag = if is_proxy_local {
            "--upstream-proxy"
        } else if is_resolver_local {
            "--dns-upstream"
        } else {
            return Ok(());
        };
        bail!("{flag} would be the sidecar's own loopback; give an address that containers can reach")
    }

    /// All the certificates that a client must trust, as PEM.
    pub fn bundle(&self, authority_pem: &str) -> String {
        format!("{authority_pem}{}", self.roots)
    }

    /// The configuration of a daemon that enforces this plan. Its audit is left for the caller to open.
    pub fn into_config(self, authority: Authority) -> Config {
        let mut config = Config::new(self.profile, authority);
        config.folder = self.place.folder.map(|folder| folder.as_str().into());
        config.roots = Some(self.roots);
        config.proxies = self.proxies;
        config.dns_upstream = self.dns_upstream;
        config.deny_style = self.deny_style;
        config
    }
}

/// Stored rules and those of flags can void each other, so they are looked at together.
fn warn_of_voiding(policy: &Policy, overlay: Option<&Overlay>, rules_of_secrets: &[(String, Rule)]) {
    let mut profile = Profile::unchecked(policy.clone(), Vec::new());
    if let Some(overlay) = overlay {
        profile = overlay.rules_over(&profile);
    }
    warnings::of_voided_rules(profile.policy());
    for (secret_name, scope) in rules_of_secrets {
        warnings::of_secret(profile.policy(), secret_name, scope);
    }
}

/// Only a rule that spells the alias out opens the host's loopback; `*` does not.
fn pin_host_alias(policy: &mut Policy) -> Result<()> {
    let names_alias = |rule: &Rule| match rule.hosts() {
        Hosts::Domain(name) | Hosts::Exact(name) => name.as_str() == HOST_ALIAS,
        _ => false,
    };
    let alias: Host = HOST_ALIAS.parse()?;
    if policy.allow_rules().any(names_alias)
        && policy.fixed_addresses(&alias).is_none()
        && let Host::Name(name) = alias
    {
        policy.pin(name, Ipv4Addr::LOCALHOST.into());
    }
    Ok(())
}
