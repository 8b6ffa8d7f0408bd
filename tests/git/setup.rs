//! What lets git work in a sandbox with no set-up: logins, ssh remotes and signing.

use super::{OWNER, SECRET, world_with_repositories};
use crate::harness::{Run, World};

/// Prints the user name that git would send to `url`, and whether its password is the placeholder in `variable`.
fn login_at(url: &str, variable: &str) -> String {
    format!(r#"echo url={url} | git credential fill | sed -n "s/^username=//p; s/^password=${variable}$/its own/p""#)
}

#[test]
fn git_finds_the_placeholder_for_any_secret_of_a_host() {
    need!("git");
    let world = World::new();
    let gitlab = "--secret GITLAB_TOKEN@gitlab.com";
    let wildcard = "--secret API_KEY@*.corp.example --secret-option API_KEY=user:ann";
    let odd = r#"--secret API_KEY@bitbucket.org --placeholder API_KEY=a"b;c#d%s"#;
    for (policy, url, variable, user) in [
        (
            "--preset github --secret API_KEY@github.com",
            "https://github.com/acme/app",
            "GH_TOKEN",
            "x-access-token",
        ),
        (gitlab, "https://gitlab.com/acme/app", "GITLAB_TOKEN", "oauth2"),
        (gitlab, "https://bob@gitlab.com/acme/app", "GITLAB_TOKEN", "bob"),
        (wildcard, "https://git.corp.example/app", "API_KEY", "ann"),
        (odd, "https://bitbucket.org/acme/app", "API_KEY", "x-token-auth"),
    ] {
        let mut run = world.sandbox(policy, &login_at(url, variable));
        run.env("GH_TOKEN", "ghp_made-up-0123456789")
            .env("GITLAB_TOKEN", "glpat-made-up-0123456789");
        assert_eq!(run.succeeds().stdout, format!("{user}\nits own\n"), "{policy}");
    }
    let elsewhere = "echo url=https://open.test | GIT_TERMINAL_PROMPT=0 git credential fill";
    world.sandbox(wildcard, elsewhere).fails();
    world.sandbox("", "env").succeeds().lacks("GIT_CONFIG");
}

#[test]
fn the_users_store_of_passwords_is_left_alone_and_a_script_is_still_asked() {
    need!("git");
    let world = world_with_repositories();
    let list = format!("git ls-remote {OWNER}/app.git");
    world
        .shell("git init -q && git config credential.helper 'store --file kept'")
        .succeeds();
    world.sandbox(SECRET, &list).succeeds().says("refs/heads/main");
    assert_eq!(world.read("work/kept"), "");

    world.write("work/helper", "echo username=agent; echo password=$API_KEY");
    world.shell("git config credential.helper '!sh helper'").succeeds();
    let outcome = world.sandbox(SECRET, &login_at(OWNER, "API_KEY")).succeeds();
    assert_eq!(outcome.stdout, "agent\nits own\n");
}

#[test]
fn an_ssh_remote_goes_over_https_unless_ssh_is_allowed() {
    need!("git");
    let world = world_with_repositories();
    let clone = "git clone -q git@api.test:git/app.git . && git ls-remote ssh://git@api.test/git/app.git";
    world.sandbox(SECRET, clone).succeeds().says("refs/heads/main");
    assert!(world.origin.ever_saw("authorization: Basic"));
    assert!(
        world
            .read("work/.git/config")
            .contains("url = git@api.test:git/app.git")
    );
    let with_ssh = format!("{SECRET} --allow api.test:22");
    world
        .sandbox(&with_ssh, "git remote get-url origin")
        .succeeds()
        .says("git@api.test:git");

    let prefer_ssh = "for key in insteadOf pushInsteadOf; do
        git config --global url.git@api.test:.$key https://api.test:{port}/; done";
    world.shell(prefer_ssh).succeeds();
    let push = format!("git ls-remote {OWNER}/app.git && git push {OWNER}/app.git HEAD:refs/heads/new");
    world.sandbox(SECRET, &push).succeeds();
}

#[test]
fn the_preset_has_the_hosts_of_lfs() {
    let world = World::new();
    for host in [
        "lfs.github.com",
        "github-cloud.s3.amazonaws.com",
        "github-cloud.githubusercontent.com",
    ] {
        world.binary(&format!("check --preset github {host}")).succeeds();
    }
    world.binary("check --preset github other.s3.amazonaws.com").exits(1);
}

#[test]
fn commits_and_tags_are_unsigned_and_it_says_so_unless_the_key_is_exposed() {
    need!("git", "ssh-keygen");
    let world = World::in_sight();
    let make_key = "mkdir ~/.ssh && ssh-keygen -q -t ed25519 -N '' -f ~/.ssh/key && git init -q";
    world.shell(make_key).succeeds();
    let person = "[user]\nname = Tester\nemail = tester@example.com\n";
    let by_ssh = world.fill("signingKey = {root}/home/.ssh/key\n[gpg]\nformat = ssh\n");
    let signing = "[commit]\ngpgSign\n[tag]\ngpgsign = yes\nforceSignAnnotated = true\n";
    let script =
        "git commit -q --allow-empty -m one && git tag -f -m one v1 && git cat-file -p HEAD && git cat-file -p v1";
    for format in ["", &by_ssh] {
        world.write("home/.gitconfig", format!("{person}{format}{signing}"));
        for home in ["shared", "private"] {
            let outcome = world.sandbox(&format!("--home {home}"), script).succeeds();
            outcome.says("git will not sign").lacks("SIGNATURE");
        }
    }
    let exposed = world.sandbox("--expose {root}/home/.ssh/key", script).succeeds();
    exposed.says("SSH SIGNATURE").lacks("will not sign");

    world.sandbox("", "git commit -q --allow-empty -m two").succeeds();
    let mend = "git rebase --force-rebase HEAD~ && git cat-file -p HEAD";
    world.shell(mend).succeeds().says("SSH SIGNATURE");

    world.write("home/.gitconfig", person);
    world.sandbox("", script).succeeds().lacks("will not sign");
    world.shell("git config commit.gpgsign true").succeeds();
    world.sandbox("", script).succeeds().says("will not sign");
}
