//! Files and folders that are nothing but credentials, and so are hidden whole.
//!
//! An entry is a whole folder where a command needs nothing in it, since that makes for the cheapest view. Where the
//! folder also holds the tool's programs or harmless settings, the entries are the files of credentials alone.

mod personal;
mod services;

use std::path::PathBuf;

use super::locator::{Locator, Variables, without_repeats};

pub(crate) const SYSTEM_CREDENTIALS: &[&str] = &[
    "/etc/NetworkManager/system-connections",
    "/etc/gitlab-runner",
    "/etc/gshadow",
    "/etc/gshadow-",
    "/etc/ipsec.secrets",
    "/etc/krb5.keytab",
    "/etc/kubernetes",
    "/etc/letsencrypt/accounts",
    "/etc/letsencrypt/archive",
    "/etc/openvpn",
    "/etc/rancher",
    "/etc/shadow",
    "/etc/shadow-",
    "/etc/ssh/ssh_host_ecdsa_key",
    "/etc/ssh/ssh_host_ed25519_key",
    "/etc/ssh/ssh_host_rsa_key",
    "/etc/ssl/private",
    "/etc/wireguard",
    "/var/lib/cloud",
    "/var/lib/containerd",
    "/var/lib/docker",
    "/var/lib/kubelet",
    "/var/lib/rancher",
    "/var/lib/tailscale",
];

const GROUPS: &[&[&str]] = &[
    services::CLOUDS,
    services::CLUSTERS,
    services::HOSTED_PLATFORMS,
    services::CODE_HOSTS,
    services::REGISTRIES,
    services::DATABASES,
    services::AI_TOOLS,
    personal::KEYS,
    personal::PASSWORD_MANAGERS,
    personal::WALLETS,
    personal::BROWSERS,
    personal::SNAPS_AND_FLATPAKS,
    personal::MAIL_AND_CHAT,
    personal::EDITORS_AND_API_CLIENTS,
    personal::REMOTE_ACCESS,
    personal::BACKUPS,
    personal::HISTORIES,
];

/// The user's credentials, histories and browser profiles. The paths are absolute and unresolved, and need not exist.
pub(crate) fn credential_stores(homes: &[PathBuf], variables: Variables<'_>) -> Vec<PathBuf> {
    without_repeats(Locator { homes, variables }.everywhere(&GROUPS.concat()))
}

/// The logins whose programs replace the refresh token in them as they work.
pub(crate) fn self_renewing_logins(homes: &[PathBuf], variables: Variables<'_>) -> Vec<PathBuf> {
    let logins = [
        "$CLAUDE_CONFIG_DIR/.credentials.json",
        "$CODEX_HOME/auth.json",
        "$CODEX_HOME/.credentials.json",
    ];
    Locator { homes, variables }.everywhere(&logins)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::places::scratch_home::ScratchHome;

    #[test]
    fn a_moved_store_is_listed_in_both_places() {
        let mut home = ScratchHome::new();
        home.set("XDG_CONFIG_HOME", "~/settings");
        home.set("GH_CONFIG_DIR", "~/gh");
        home.set("KUBECONFIG", "~/one.yml::~/two.yml");
        home.set("NETRC", "logins");
        let found = credential_stores(&home.homes(), &home.variables());
        home.assert_lists(
            &found,
            &["gh/hosts.yml", "settings/gh/hosts.yml", ".config/gh/hosts.yml"],
        );
        home.assert_lists(&found, &["one.yml", "two.yml", ".kube"]);
        assert!(found.contains(&std::env::current_dir().unwrap().join("logins")));
    }

    #[test]
    fn a_variable_never_gives_the_home_or_a_device() {
        let mut home = ScratchHome::new();
        let usual = credential_stores(&home.homes(), &home.variables());
        for value in ["", "/", "~", "~/", "~/..", "~/work/..", "/dev/null"] {
            home.set("HISTFILE", value);
            assert_eq!(credential_stores(&home.homes(), &home.variables()), usual, "{value}");
        }
        home.set("HISTFILE", "~/typed");
        home.assert_lists(&credential_stores(&home.homes(), &home.variables()), &["typed"]);
    }

    #[test]
    fn a_tools_programs_are_not_hidden_with_its_login() {
        let home = ScratchHome::new();
        let found = credential_stores(&home.homes(), &home.variables());
        home.assert_lists(&found, &[".pulumi/credentials.json", ".fly/config.yml"]);
        home.assert_out_of_reach(
            &found,
            &[".pulumi/bin", ".fly/bin", ".cargo/bin", ".foundry/bin", ".local/bin"],
        );
        assert!(found.iter().all(|path| path.starts_with(home.path(""))));
    }
}
