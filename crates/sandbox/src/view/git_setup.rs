//! The settings that let git work without the user's keys: placeholders as logins, HTTPS for ssh, and no signing.

use std::path::{Path, PathBuf};

use crackbox_policy::git::GitLogin;

use super::model::View;
use crate::git::config::{Config, expanded};
use crate::git::repository::Repository;
use crate::spec::Spec;

/// The settings of further repositories, nested in the project, are not looked at.
const MAX_REPOSITORIES: usize = 16;
const SYSTEM_SETTINGS: &str = "/etc/gitconfig";
const SIGNING_KEYS: [&str; 4] = [
    "commit.gpgsign",
    "push.gpgsign",
    "tag.forcesignannotated",
    "tag.gpgsign",
];
/// What the rest of a URL can start with, after a prefix that the user has git rewrite.
const URL_CHARACTERS: &str = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_.~/";

#[derive(Default)]
pub(super) struct GitSetup {
    /// A file of git's settings. It is empty if none is needed.
    pub(super) text: String,
    pub(super) stops_signing: bool,
}

impl GitSetup {
    pub(super) fn new(spec: &Spec, view: &View, repositories: &[Repository], is_for_container: bool) -> Self {
        let mut files = Vec::new();
        if !is_for_container {
            files.push(PathBuf::from(SYSTEM_SETTINGS));
            files.extend(Config::global_files());
        }
        files.extend(
            repositories
                .iter()
                .take(MAX_REPOSITORIES)
                .flat_map(Repository::config_files),
        );
        let user = Config::read(files);

        let mut setup = Self::default();
        for login in &spec.git_logins {
            setup.add_login(login, &user);
            if let Some(host) = &login.replaces_ssh_to {
                setup.replace_ssh(host, &login.origin, &user);
            }
        }
        // The company's proxy is out of reach. With none, git's connections are captured like any other client's.
        if user.get("http.proxy").is_some_and(|proxy| !proxy.is_empty()) {
            setup.text += "[http]\n\tproxy = \"\"\n";
        }
        for (url, _) in user
            .with_subsections("http.proxy")
            .filter(|(url, _)| !url.is_empty() && !url.contains('@'))
        {
            setup.set("http", url, "proxy", "");
        }
        let signs = SIGNING_KEYS.iter().any(|key| user.all(key).any(is_true));
        if signs && !has_signing_key(spec, view, &user) {
            setup.stops_signing = true;
            for (section, name) in SIGNING_KEYS.iter().filter_map(|key| key.split_once('.')) {
                setup.text += &format!("[{section}]\n\t{name} = false\n");
            }
        }
        setup
    }

    fn add_login(&mut self, login: &GitLogin, user: &Config) {
        // A store of passwords is out of reach, and would complain or keep the placeholder. A script may well work.
        if !user.all("credential.helper").any(|helper| helper.starts_with('!')) {
            self.set("credential", &login.origin, "helper", "");
        }
        let name = for_shell(&login.user);
        let password = for_shell(&login.placeholder);
        let helper = format!(
            "!answer() {{ test \"$1\" = get || return 0; name={name}; \
             while read -r line; do case $line in username=?*) name=${{line#*=}};; esac; done; \
             printf 'username=%s\\npassword=%s\\n' \"$name\" {password}; }}; answer"
        );
        self.set("credential", &login.origin, "helper", &helper);
    }

    fn replace_ssh(&mut self, host: &str, origin: &str, user: &Config) {
        let prefixes = [
            format!("git@{host}:"),
            format!("git@{host}:/"),
            format!("ssh://git@{host}/"),
            format!("ssh://git@{host}:22/"),
            format!("git+ssh://git@{host}/"),
        ];
        for prefix in &prefixes {
            self.set("url", &format!("{origin}/"), "insteadOf", prefix);
        }
        // Many people have git turn HTTPS into ssh. Such a rule cannot be taken back, but a longer prefix outranks it.
        let is_over_ssh = |base: &str| {
            prefixes
                .iter()
                .any(|prefix| base.starts_with(prefix.trim_end_matches('/')))
        };
        for name in ["insteadof", "pushinsteadof"] {
            for (base, rewritten) in user.with_subsections(&format!("url.{name}")) {
                // The command reads what is written here, so a URL with a password in it must not be copied.
                let path = rewritten.strip_prefix(origin);
                if is_over_ssh(base) && path.is_some_and(|path| path.chars().all(|mark| URL_CHARACTERS.contains(mark)))
                {
                    for next in URL_CHARACTERS.chars() {
                        let longer = format!("{rewritten}{next}");
                        self.set("url", &longer, name, &longer);
                    }
                }
            }
        }
    }

    fn set(&mut self, section: &str, subsection: &str, name: &str, value: &str) {
        self.text += &format!("[{section} {}]\n\t{name} = {}\n", for_git(subsection), for_git(value));
    }
}

/// Whether the user has let the command have what it signs with.
fn has_signing_key(spec: &Spec, view: &View, user: &Config) -> bool {
    let is_in_sight = |path: &Path| path.canonicalize().is_ok_and(|real| view.mount_of(&real).shows_host());
    if user.get("gpg.format") != Some("ssh") {
        let keyring = std::env::var_os("GNUPGHOME").map(PathBuf::from);
        return keyring
            .or_else(|| expanded("~/.gnupg"))
            .is_some_and(|folder| is_in_sight(&folder));
    }
    let has_own_agent = spec.passed_variables.iter().any(|(name, _)| name == "SSH_AUTH_SOCK");
    let key = user.get("user.signingkey").unwrap_or_default();
    let private_key = expanded(key.strip_suffix(".pub").unwrap_or(key));
    has_own_agent || private_key.is_some_and(|path| is_in_sight(&path))
}

fn is_true(value: &str) -> bool {
    !["", "0", "false", "no", "off"]
        .iter()
        .any(|word| value.eq_ignore_ascii_case(word))
}

fn for_shell(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}

fn for_git(text: &str) -> String {
    let escaped = text.replace('\\', r"\\").replace('"', "\\\"");
    format!("\"{}\"", escaped.replace(char::is_control, ""))
}
