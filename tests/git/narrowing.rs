//! `--repo` and `--push`.

use base64::prelude::*;
use serde_json::json;

use super::{OWNER, SECRET, add_repositories, refs_of_app, world_with_repositories};
use crate::harness::serve::PLACEHOLDER;
use crate::harness::{KEY, Run, World};

const REPO: &str = "--repo api.test:{port}/git/app";
const PUSH: &str = "--push api.test:{port}/git/app:agent/*";
const UNTOUCHED: &str = "agent/old=2 main=2";

/// A world whose working folder is a shallow clone of `app`, with one new commit.
fn world_with_a_commit() -> World {
    let world = world_with_repositories();
    let script = format!("git clone -q --depth 1 {OWNER}/app.git . && git commit -q --allow-empty -m 3");
    world.sandbox(&format!("{SECRET} {REPO}"), &script).succeeds();
    world
}

#[test]
fn only_the_named_repository_is_read_whatever_else_is_allowed() {
    need!("git");
    let world = world_with_a_commit();
    let policy = format!("{SECRET} {REPO} --allow *:* --mode report");
    let fetch = format!("git fetch -q --unshallow && git rev-list --count HEAD && git ls-remote {OWNER}/app");
    world.sandbox(&policy, &fetch).succeeds().says("3\n").says("agent/old");
    let other = format!("git ls-remote {OWNER}/other.git");
    world
        .sandbox(&policy, &other)
        .fails()
        .says("only the repositories that --repo");
    assert!(!world.origin.ever_saw("other.git"));
    world.sandbox(SECRET, &other).succeeds();

    let pushed = world.sandbox(&policy, "git push origin HEAD:agent/new").fails();
    pushed.says("[remote rejected]").says("may only be read");
    assert_eq!(refs_of_app(&world), UNTOUCHED);
}

#[test]
fn only_the_named_branches_are_pushed() {
    need!("git");
    let world = world_with_a_commit();
    let policy = format!("{SECRET} {PUSH} --audit {{root}}/audit.jsonl");
    for (arguments, reason) in [
        ("HEAD:main", "--push allows only agent/*"),
        ("HEAD:refs/heads/Agent/new", "--push allows only agent/*"),
        ("HEAD:refs/tags/agent/v1", "no tag or other ref"),
        (":agent/old", "no branch may be deleted"),
        ("HEAD:agent/new HEAD:main", "another ref of this push was refused"),
        ("HEAD:agent/new -o merge_request.auto_merge", "this push option"),
    ] {
        let outcome = world.sandbox(&policy, &format!("git push origin {arguments}")).fails();
        outcome.says("[remote rejected]").says(reason).says("blocked:");
    }
    assert!(!world.origin.ever_saw("/git-receive-pack HTTP"));
    assert_eq!(refs_of_app(&world), UNTOUCHED);
    world.audited(json!({"verdict": "deny", "reason": "push to refs/heads/main: --push allows only agent/*"}));

    let push = "git push -o ci.skip origin HEAD:agent/new/deep HEAD:agent/old";
    world.sandbox(&policy, push).succeeds();
    assert!(world.origin.ever_saw("/git-receive-pack HTTP"));
    assert_eq!(refs_of_app(&world), "agent/new/deep=3 agent/old=3 main=2");
}

#[test]
fn a_large_push_is_judged_before_any_of_its_pack_leaves() {
    need!("git");
    let world = world_with_a_commit();
    let commit = "head -c 6000000 /dev/urandom > big && git add big && git commit -qm big";
    world.shell(commit).succeeds();
    let policy = format!("{SECRET} {PUSH}");
    let push = |version: &str, branch: &str| {
        world.sandbox(
            &policy,
            &format!("git -c http.version={version} push origin HEAD:{branch}"),
        )
    };
    for version in ["HTTP/1.1", "HTTP/2"] {
        push(version, "main").fails().says("[remote rejected]");
    }
    assert!(!world.origin.ever_saw("PACK"));
    push("HTTP/2", "agent/big").succeeds();
    assert!(world.origin.ever_saw("PACK"));
    assert_eq!(refs_of_app(&world), "agent/big=big agent/old=2 main=2");
}

#[test]
fn lfs_downloads_under_repo_and_uploads_only_under_push() {
    need!("git", "git-lfs");
    let world = world_with_a_commit();
    let commit = "git lfs install && git lfs track '*.bin' && echo heavy > a.bin && git add . && git commit -qm lfs";
    world.shell(commit).succeeds();
    let push = "git push origin HEAD:agent/lfs";
    let reading = format!("{SECRET} {REPO}");
    world.sandbox(&reading, push).fails().says("LFS may only download");
    assert!(!world.origin.ever_saw("upload\""));
    world.sandbox(&format!("{SECRET} {PUSH}"), push).succeeds();
    let clone = format!("git clone -q -b agent/lfs {OWNER}/app.git /tmp/copy && cat /tmp/copy/a.bin");
    world.sandbox(&reading, &clone).succeeds().says("heavy");
}

#[test]
fn no_spelling_redirect_or_disguise_widens_it_under_serve() {
    need!("git", "curl");
    let world = world_with_repositories();
    let policy = world.write("policy.toml", world.fill("push = ['api.test:{port}/git/app:agent/*']"));
    let proxy = world.serve(&format!(
        "{} --policy {policy} --repo api.test:{{port}}/redirect/app --allow other.test --repo other.test/acme/app",
        crate::harness::serve::SECRET
    ));
    let curl = |arguments: &str| proxy.curl(&format!("-f --path-as-is -u agent:{PLACEHOLDER} {arguments}"));
    let advertisement = "info/refs?service=git-upload-pack";
    for name in ["app", "app.git", "%61pp.git"] {
        curl(&format!("{OWNER}/{name}/{advertisement}")).succeeds();
    }
    let seen = world.origin.seen().len();
    for name in [
        "App",
        "app2",
        "app.git.git",
        "app/../other",
        "app%2F..%2Fother",
        "app/nested.git",
        "app;/other",
    ] {
        curl(&format!("{OWNER}/{name}/{advertisement}")).fails().says("403");
    }

    let command = |name: &str| {
        let line = format!("{} {} {name}\0report-status", "0".repeat(40), "1".repeat(40));
        world.write("push", format!("{:04x}{line}0000PACK", line.len() + 4))
    };
    let to_main = format!("--data-binary @{}", command("refs/heads/main"));
    for path in ["app/git-receive-pack", "app.git/git-receive-pac%6b"] {
        curl(&format!("{to_main} {OWNER}/{path}"))
            .succeeds()
            .says("ng refs/heads/main crackbox:");
    }
    let url = format!("{OWNER}/app.git/git-receive-pack");
    curl(&format!("{to_main} {url}/")).fails();
    curl(&format!("{to_main} -X GET -H X-HTTP-Method-Override:POST {url}")).fails();
    curl(&format!("{to_main} -H Content-Encoding:gzip {url}")).fails();
    curl(&format!("--data-binary @{} {url}", command("refs/heads/agent/../main"))).fails();
    assert_eq!(world.origin.seen().len(), seen);

    curl("-L https://api.test:{port}/redirect/app/info/refs")
        .fails()
        .says("403");
    world.audited(json!({"host": "other.test", "path": "/followed", "verdict": "deny"}));
}

#[test]
fn a_batch_request_that_a_server_could_read_as_an_upload_is_refused() {
    need!("git", "curl");
    let world = world_with_repositories();
    let proxy = world.serve(&format!("{} {REPO}", crate::harness::serve::SECRET));
    let batch = |kind: &str, members: &str, query: &str| {
        let file = world.write("batch", format!(r#"{{"operation":"download","objects":[]{members}}}"#));
        proxy.curl(&format!(
            "-f -u agent:{{ph}} -H Content-Type:{kind} -d @{file} {OWNER}/app.git/info/lfs/objects/batch{query}"
        ))
    };
    let lfs = "application/vnd.git-lfs+json";
    batch(lfs, r#","operation":"upload""#, "").fails();
    batch(lfs, r#","Operation":"upload""#, "").fails();
    batch(lfs, "", "?operation=upload").fails();
    batch(
        "application/x-www-form-urlencoded",
        r#","ref":"&operation=upload&""#,
        "",
    )
    .fails();
    assert!(world.origin.seen().is_empty());
    batch(lfs, "", "").succeeds();
}

#[test]
fn it_binds_a_daemons_tenants_too() {
    need!("curl");
    let world = World::new();
    let daemon = world.daemon("--repo api.test:{port}/acme/app");
    let tenant = daemon.create(json!({"allowlist": ["api.test:{port}"]}));
    let read = |name: &str| daemon.curl(&tenant, &format!("-f https://api.test:{{port}}/acme/{name}/info/refs"));
    read("app").succeeds();
    read("other").fails().says("403");
}

#[test]
fn a_rule_that_cannot_work_is_an_error_and_a_key_left_open_is_named() {
    let world = World::new();
    for (flag, mend) in [
        ("--repo=", "HOST/OWNER/NAME"),
        ("--repo acme", "HOST/OWNER/NAME"),
        ("--repo acme/app", "HOST/OWNER/NAME"),
        ("--repo github.com/acme", "HOST/OWNER/NAME"),
        ("--repo github.com/acme/*", "in full"),
        ("--repo github.com/acme/app:main", "use --push"),
        ("--push github.com/acme/app", "NAME:BRANCH"),
        ("--push github.com/acme/app:", "NAME:BRANCH"),
        ("--push github.com/acme/app:refs/tags/*", "only branches"),
    ] {
        world.binary(&format!("check {flag} github.com")).exits(2).says(mend);
    }
    let check = |hosts: &str| {
        let line = format!("check --repo github.com/acme/app --secret API_KEY@{hosts} github.com/acme/app");
        world.binary(&line).succeeds()
    };
    check("github.com,ghcr.io").says("does not narrow API_KEY at `=ghcr.io`");
    check("github.com,api.github.com").lacks("does not narrow");
}

#[test]
fn the_key_is_in_nothing_that_the_sandbox_can_read() {
    need!("git");
    let world = world_with_a_commit();
    let script = "export GIT_TRACE_CURL=1 GIT_TRACE_REDACT=0; git push origin HEAD:agent/new HEAD:main
        git push origin HEAD:agent/new; git config -l; echo url={OWNER} | git credential fill
        env; cat /proc/*/environ; grep -ra '' /run/crackbox/git* .git {root}/home /tmp; true";
    let outcome = world
        .sandbox(&format!("{SECRET} {PUSH}"), &script.replace("{OWNER}", OWNER))
        .succeeds();
    let login = BASE64_STANDARD.encode(format!("x-access-token:{KEY}"));
    assert!(world.origin.ever_saw(&login));
    outcome.says("password=sk-ant-").lacks_the_key().lacks(&login);
}

#[test]
fn it_holds_in_a_container() {
    let yard = yard!();
    add_repositories(&yard);
    let script = format!(
        "git clone -q {OWNER}/app.git /tmp/app && cd /tmp/app && git push origin HEAD:refs/heads/agent/new
        git push origin HEAD:refs/heads/release; git ls-remote {OWNER}/other.git; env; cat /run/crackbox/git*"
    );
    let outcome = yard.contain(&format!("{SECRET} {PUSH}"), &script).succeeds();
    outcome
        .says("[remote rejected]")
        .says("only the repositories")
        .lacks_the_key();
    assert_eq!(refs_of_app(&yard), "agent/new=2 agent/old=2 main=2");
}
