//! The CI guard, under a stand-in for the runner.

use std::path::Path;
use std::process::Command;

use super::make_executable;
use crate::harness::{KEY, Run, SYSTEM_PATH, World, python, repository};

const JOB: &str = "curl -sSf -H \"x-api-key: $API_KEY\" https://api.test:{port}/";
const SNOOPING: &str = "curl -s https://other.test:{port}/ || true";

/// A checkout with a policy, and a copy of the action beside it.
fn job_world() -> World {
    let world = World::in_sight();
    let resolver = world.resolver.address;
    let policy = format!(
        "allow-private = '{{host}}'\nupstream-ca = '{{root}}/origin.pem'\nsecret = 'API_KEY@api.test:{{port}}'\n\
         dns-upstream = '{resolver}'\n"
    );
    world.write("work/crackbox.toml", world.fill(&policy));
    let ci = repository("ci");
    let script = format!(
        "mkdir {{root}}/runner {{root}}/action {{root}}/installed; cp -r '{ci}' {{root}}/action
        ln -s {{crackbox}} {{root}}/installed/crackbox"
    );
    world.shell(&script).succeeds();
    world
}

fn job(world: &World, service: &str, script: &str) -> Command {
    let mut runner = world.command(python());
    runner.arg(repository("tests/clients/ci_runner.py"));
    runner.args([service, &world.path("action/ci"), &world.fill(script)]);
    runner.env("PATH", format!("{}:{SYSTEM_PATH}", world.path("installed")));
    runner.env("RUNNER_ROOT", world.path("runner")).env("API_KEY", KEY);
    runner
}

#[test]
fn the_github_action_and_the_gitlab_job_guard_a_script() {
    need!("curl", "git", &python());
    let world = job_world();
    world.shell("git init -q").succeeds();
    for service in ["github", "gitlab"] {
        for (script, status) in [(JOB, 0), (SNOOPING, 1), ("false\ntrue", 1)] {
            job(&world, service, script).exits(status).lacks_the_key();
            let report = world.read("work/crackbox-report.md");
            assert_eq!(report.contains("other.test"), script == SNOOPING);
        }
        job(
            &world,
            service,
            "echo true > .git/hooks/pre-push; chmod +x .git/hooks/pre-push",
        )
        .succeeds()
        .says("held back");
        assert!(!Path::new(&world.path("work/.git/hooks/pre-push")).exists());
    }
}

#[test]
fn outputs_and_the_summary_are_passed_on_and_nothing_that_steers_later_steps() {
    need!(&python());
    let world = job_world();
    let script = r#"printf 'version=1=2\r\nnotes<<END\none\n\ntwo=2\nEND\n' >> $GITHUB_OUTPUT
        echo '42 passed ![](https://a.test/leak) <IMG src=x> <!--' >> $GITHUB_STEP_SUMMARY
        echo BASH_ENV=planted >> $GITHUB_ENV; echo $PWD >> $GITHUB_PATH; touch $RUNNER_TEMP/scratch
        ! echo BASH_ENV=planted >> {root}/runner/env"#;
    job(&world, "github", script)
        .succeeds()
        .says(r#"outputs: {"version": "1=2", "notes": "one\n\ntwo=2"}"#)
        .says("GITHUB_ENV was dropped")
        .says("GITHUB_PATH was dropped");
    assert_eq!(world.read("runner/env") + &world.read("runner/path"), "");
    let summary = world.read("runner/step_summary");
    assert!(summary.starts_with(&world.read("work/crackbox-report.md")));
    assert!(summary.contains("42 passed") && !summary.contains("![") && !summary.contains("<IMG"));

    for (writing, why) in [
        ("printf 'good=1\\nopen<<END\\n'", "line 2 has no end"),
        ("echo 'two words=1'", "line 1 is not NAME=VALUE"),
        ("printf 'a=\\377'", "not UTF-8"),
        ("printf a=; head -c 600000 /dev/zero | tr '\\0' x", "over 512 KiB"),
    ] {
        job(&world, "github", &format!("({writing}) >> $GITHUB_OUTPUT"))
            .exits(1)
            .says(why);
        assert_eq!(world.read("runner/output"), "");
    }
    job(
        &world,
        "github",
        "yes é | head -c 2000000 >> $GITHUB_STEP_SUMMARY || true",
    )
    .succeeds();
    let summary = world.read("runner/step_summary");
    assert!(summary.len() < 1 << 20 && summary.contains("too long to show"));
}

#[test]
fn the_program_is_downloaded_by_checksum() {
    need!("curl", &python());
    let world = job_world();
    make_executable(
        &world,
        "packed/crackbox-1/bin/crackbox",
        "#!/bin/sh\necho downloaded; exec {crackbox} \"$@\"",
    );
    let packing =
        "mkdir -p {root}/repositories/files; cd {root}/repositories/files; cp {root}/packed/*/bin/crackbox bare
        tar czf packed -C {root}/packed crackbox-1";
    world.shell(packing).succeeds();
    for name in ["bare", "packed"] {
        let url = world.fill(&format!("url=http://127.0.0.1:{{port}}/files/{name}"));
        let checksum = world
            .shell(&format!("sha256sum {{root}}/repositories/files/{name}"))
            .succeeds()
            .stdout;
        let with = |checksum: &str| {
            let mut job = job(&world, "github", "true");
            job.args([&url, &format!("sha256={checksum}")]);
            job
        };
        with(&checksum[..64]).succeeds().says("downloaded");
        with(&"0".repeat(64)).exits(1).says("sha256 is").lacks("downloaded");
        with("").exits(1).says("give both");
    }
}

#[test]
fn the_program_is_built_once_and_outside_the_checkout() {
    need!(&python());
    let world = job_world();
    // A real build takes minutes. What matters is where it runs, since cargo and rustup read the folders above that.
    let cargo = "#!/bin/sh\necho \"built in $PWD\"; while [ $1 != --root ]; do shift; done; mkdir -p $2/bin
        printf '#!/bin/sh\\nexec {crackbox} \"$@\"' > $2/bin/crackbox; chmod +x $2/bin/crackbox";
    make_executable(&world, "building/cargo", cargo);
    make_executable(&world, "work/bin/crackbox", "#!/bin/sh\necho planted");
    let path = world.fill("{root}/work/bin:{root}/building:/usr/bin:/bin");
    let run = || job(&world, "github", "true").env("PATH", &path).succeeds();
    run()
        .says(&world.fill("built in {root}/action/ci/github"))
        .lacks("planted");
    run().lacks("built in");
    world.write("action/Cargo.lock", "another version");
    run().says("built in");

    job(&world, "github", "true")
        .env("PATH", "/usr/bin:/bin")
        .current_dir(world.path("action"))
        .exits(1)
        .says("would be built from the checkout");
}

#[test]
fn the_policy_and_its_includes_can_come_from_the_base_branch() {
    need!("curl", "git", &python());
    let world = job_world();
    world.write("work/top.toml", "include = 'crackbox.toml'\nhide = 'deploy/notes'\n");
    world.write("work/deploy/notes", "for our eyes\n");
    let script = "set -e; git init -q -b main; git add -A; git -c user.name=a -c user.email=a@a.test commit -qm base
        git clone -q --bare . {root}/repositories/app.git
        echo \"allow = 'other.test:{port}'\" >> crackbox.toml; echo \"include = 'crackbox.toml'\" > top.toml";
    world.shell(script).succeeds();
    let with = |reference: &str, script: &str| {
        let mut job = job(&world, "github", script);
        job.args([
            "policy=top.toml",
            &format!("policy-ref={reference}"),
            &format!("token={KEY}"),
        ]);
        job.env("GITHUB_SERVER_URL", world.fill("http://127.0.0.1:{port}"));
        job.env("GITHUB_REPOSITORY", "git/app.git");
        job
    };
    let reading = format!("grep -rs 'our eyes' . {{root}}/runner --include notes || true; env; {JOB}");
    with("", SNOOPING).succeeds();
    with("", &reading).succeeds().says("for our eyes");
    with("main", SNOOPING).exits(1).says("--fail-on-deny");
    with("main", &reading).succeeds().lacks("for our eyes").lacks_the_key();
    with("no-such-branch", "echo it ran").fails().lacks("it ran");
}
