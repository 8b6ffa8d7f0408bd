//! The flags that say what a sandbox may do. Each becomes a setting, as the key of the same name in a file does.

use std::path::{Path, PathBuf};

use anyhow::Result;
use crackbox::load::Settings;

use super::files::{check_data_folder, checked_settings};
use crate::instance::Instance;
use crate::links;

#[derive(clap::Args)]
#[command(next_help_heading = "Policy")]
pub(crate) struct PolicyFlags {
    /// Allow example.com, =example.com, *.example.com, db.example.com:5432, 10.0.0.0/8 or 'GET example.com/docs/**'
    #[arg(long, value_name = "RULE")]
    allow: Vec<String>,
    /// Deny what a rule matches, whatever allows it
    #[arg(long, value_name = "RULE")]
    deny: Vec<String>,
    /// Allow the hosts in a list: one for Squid or dnsmasq, a hosts file, or lines of HOST:PORT
    #[arg(long, value_name = "FILE")]
    allow_from: Vec<String>,
    /// Deny the hosts in such a list
    #[arg(long, value_name = "FILE")]
    deny_from: Vec<String>,
    /// Give the sandbox a placeholder in the variable NAME, swap the real value in for these hosts, and allow them
    #[arg(long, value_name = "NAME@HOST[:PORT][,HOST…]")]
    secret: Vec<String>,
    /// Take a secret's value from a file, which is read again when it changes, or from a command that runs outside
    #[arg(long, value_name = "NAME=file:PATH|NAME=command:LINE")]
    secret_from: Vec<String>,
    /// Also swap in header:FIELD, path, query, body or plain-http; exclusive refuses other credentials; user:NAME names your own login to it; no-allow adds no rule; ttl:TIME runs its command again after that time
    #[arg(long, value_name = "NAME=OPTION[,OPTION…]")]
    secret_option: Vec<String>,
    /// Choose a secret's placeholder, for clients that check a token's shape
    #[arg(long, value_name = "NAME=TEXT")]
    placeholder: Vec<String>,
    /// On this repository's host, let only it be read; repeatable
    #[arg(long, value_name = "HOST/OWNER/NAME")]
    repo: Vec<String>,
    /// As --repo, and let the branches that match be pushed, as in 'github.com/acme/app:agent/*'
    #[arg(long, value_name = "HOST/OWNER/NAME:BRANCH-GLOB")]
    push: Vec<String>,
    /// Allow ssh to this host, and lend your ssh agent for logins to it alone; repeatable
    #[arg(long, value_name = "HOST[:PORT]")]
    ssh: Vec<String>,
    /// Give the sandbox made-up AWS keys, and sign its requests to these services with yours; sts:AssumeRole permits a call that returns credentials
    #[arg(long, value_name = "SERVICE[:CALL][,…]")]
    aws: Vec<String>,
    /// Sign for this host and not for AWS's own, which the word default adds again
    #[arg(long, value_name = "HOST[:PORT]|URL")]
    aws_endpoint: Vec<String>,
    /// Read a TOML file whose keys are these flags
    #[arg(long, value_name = "FILE")]
    policy: Vec<PathBuf>,
    /// The hosts of anthropic, openai or github, and the usual secret if its variable is set
    #[arg(long, value_name = "NAME")]
    preset: Vec<String>,
    /// Let allowed names resolve into a private range
    #[arg(long, value_name = "CIDR")]
    allow_private: Vec<String>,
    /// Pin a name to an address. This allows nothing by itself
    #[arg(long, value_name = "NAME:IP")]
    add_host: Vec<String>,
    /// Trust these roots too when verifying origins
    #[arg(long, value_name = "FILE")]
    upstream_ca: Vec<String>,
    /// Go through this http:// or https:// proxy, or `none`; a password belongs in the variable or a policy file [default for a sandbox: HTTPS_PROXY and its kin]
    #[arg(long, value_name = "URL", env = "CRACKBOX_UPSTREAM_PROXY", hide_env_values = true)]
    upstream_proxy: Option<String>,
    /// Reach these hosts directly, and not through the upstream proxy. This allows nothing by itself
    #[arg(long, value_name = "RULE")]
    upstream_bypass: Vec<String>,
    /// The resolver to ask [default: the system's]
    #[arg(long, value_name = "HOST:PORT")]
    dns_upstream: Option<String>,
    /// report passes unlisted public hosts and records them; ask holds them for `crackbox approve` [default: enforce]
    #[arg(long, value_name = "enforce|report|ask")]
    mode: Option<String>,
    /// How long a question waits before it is denied [default: 120s]
    #[arg(long, value_name = "TIME")]
    ask_timeout: Option<String>,
    /// silent closes a denied connection instead of answering 403; agent tells a coding agent to ask you [default: explain]
    #[arg(long, value_name = "explain|silent|agent")]
    deny_style: Option<String>,
    /// Where to write JSON lines [default: - for serve, off for run]
    #[arg(long, value_name = "FILE|-|off")]
    audit: Option<String>,
    /// Use this instance's data folder
    #[arg(long, value_name = "NAME", conflicts_with = "data_dir")]
    instance: Option<String>,
    /// Where the store and the certificate authority are [default: crackbox in the XDG state folder]
    #[arg(long, value_name = "FOLDER")]
    data_dir: Option<String>,
    /// Add this folder's stored rules and secrets, and follow their changes
    #[arg(long)]
    folder: Option<String>,
    /// Put this user's stored secrets on top
    #[arg(long, value_name = "SUB")]
    user: Option<String>,
}

impl PolicyFlags {
    pub(crate) fn files(&self) -> &[PathBuf] {
        &self.policy
    }

    /// The flags that name lists, each as its key and its path.
    pub(crate) fn lists(&self) -> impl Iterator<Item = (&str, &Path)> {
        let allowing = self.allow_from.iter().map(|path| ("allow-from", Path::new(path)));
        let denying = self.deny_from.iter().map(|path| ("deny-from", Path::new(path)));
        allowing.chain(denying)
    }

    /// The settings of a command that starts no sandbox.
    pub(crate) fn settings(&self) -> Result<Settings> {
        let planted = links::remembered();
        let mut settings = checked_settings(&planted);
        self.add_to(&mut settings)?;
        check_data_folder(&settings, &planted)?;
        Ok(settings)
    }

    /// Files come first, so that a flag overrides them.
    pub(crate) fn add_to(&self, settings: &mut Settings) -> Result<()> {
        for path in &self.policy {
            settings.load(path)?;
        }
        settings.add("allow", &self.allow);
        settings.add("deny", &self.deny);
        settings.add("allow-from", &self.allow_from);
        settings.add("deny-from", &self.deny_from);
        settings.add("secret", &self.secret);
        settings.add("secret-from", &self.secret_from);
        settings.add("secret-option", &self.secret_option);
        settings.add("placeholder", &self.placeholder);
        settings.add("repo", &self.repo);
        settings.add("push", &self.push);
        settings.add("ssh", &self.ssh);
        settings.add("aws", &self.aws);
        settings.add("aws-endpoint", &self.aws_endpoint);
        settings.add("preset", &self.preset);
        settings.add("allow-private", &self.allow_private);
        settings.add("add-host", &self.add_host);
        settings.add("upstream-ca", &self.upstream_ca);
        settings.add("upstream-proxy", &self.upstream_proxy);
        settings.add("upstream-bypass", &self.upstream_bypass);
        settings.add("dns-upstream", &self.dns_upstream);
        settings.add("mode", &self.mode);
        settings.add("deny-style", &self.deny_style);
        settings.add("audit", &self.audit);
        settings.add("instance", &self.instance);
        settings.add("data-dir", &self.data_dir);
        settings.add("folder", &self.folder);
        settings.add("user", &self.user);
        settings.add("ask-timeout", &self.ask_timeout);
        add_earlier_answers(settings)?;
        settings.read_lists()
    }
}

/// With no policy file of its own, ask mode keeps its lasting answers in the data folder.
fn add_earlier_answers(settings: &mut Settings) -> Result<()> {
    let is_asking = last_value(settings, "mode").is_some_and(|mode| mode.eq_ignore_ascii_case("ask"));
    if !is_asking || settings.main_file.is_some() {
        return Ok(());
    }
    let data_folder = if let Some(name) = last_value(settings, "instance") {
        Instance::named(name)?.folder
    } else if let Some(folder) = last_value(settings, "data-dir") {
        folder.into()
    } else {
        Instance::default()?.folder
    };
    let path = data_folder.join("approved.toml");
    if path.exists() {
        settings.load(&path)?;
    }
    settings.main_file = Some(path);
    Ok(())
}

fn last_value<'a>(settings: &'a Settings, key: &str) -> Option<&'a str> {
    let setting = settings.list.iter().rfind(|setting| setting.key == key)?;
    Some(setting.value.trim())
}
