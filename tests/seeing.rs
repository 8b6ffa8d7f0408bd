//! Tests what tells a user what happened: `crackbox log`, `crackbox doctor`, reports and the CI guard.

use serde_json::{Value, json};

use crate::harness::serve::SECRET;
use crate::harness::{Run, World, repository};

const JOB: &str = "curl -fsS -H \"x-api-key: $API_KEY\" https://api.test:{port}/path?query";
const SNOOPING: &str = "curl -s http://other.test/; true";

#[test]
fn the_log_is_a_table_that_follows_a_file_through_rotation() {
    need!("curl");
    let world = World::new();
    let run = |script: &str| {
        world
            .sandbox(&format!("{SECRET} --audit audit.jsonl"), script)
            .succeeds()
    };
    run(&format!("{JOB}; {SNOOPING}"));
    let shown = world.binary("log audit.jsonl").succeeds();
    shown
        .says("VERDICT")
        .says("GET /path 200; with API_KEY")
        .says("--allow other.test")
        .lacks("\x1b");
    world
        .shell("{crackbox} log --denied < audit.jsonl")
        .succeeds()
        .says("other.test:80")
        .lacks("api.test");
    world
        .binary("log audit.jsonl")
        .env("CLICOLOR_FORCE", "1")
        .succeeds()
        .says("\x1b[31mdeny");
    world
        .binary("log audit.jsonl")
        .env("CLICOLOR_FORCE", "1")
        .env("NO_COLOR", "1")
        .succeeds()
        .lacks("\x1b");
    world.write(
        "work/odd.jsonl",
        format!(
            "noise\n{}",
            world.read("work/audit.jsonl").replace("/path", r"\u001b[2J")
        ),
    );
    world
        .binary("log odd.jsonl")
        .succeeds()
        .says("skipped 1")
        .says(r"\u{1b}[2J");

    let follower = world.binary("log -f --denied --audit audit.jsonl").start();
    follower.line_after("other.test");
    run("curl -s http://second.test/");
    world.shell("mv audit.jsonl old.jsonl").succeeds();
    run("curl -s http://third.test/");
    for host in ["second.test", "third.test"] {
        assert!(follower.line_after(host).contains("not on the allowlist"));
    }

    world.sandbox("--instance main --folder corp", SNOOPING).succeeds();
    world.binary("log --instance main").succeeds().says("other.test:80");
}

#[test]
fn the_doctor_runs_the_clients_and_names_the_mend() {
    need!("curl", "wget", "git");
    let world = World::new();
    let _engine = yard!();
    let doctor = || {
        let mut command = world.binary("doctor");
        command
            .env("PATH", "/usr/bin:/bin")
            .env("HOME", repository("target/tmp"));
        command
    };
    let well = doctor().succeeds();
    well.says("ok      namespaces")
        .says("ok      limits")
        .says("ok      docker")
        .says("ok      curl")
        .says("ok      java")
        .says("absent  uv");
    let broken = [
        ("GIT_CONFIG_COUNT", "1"),
        ("GIT_CONFIG_KEY_0", "http.proxy"),
        ("GIT_CONFIG_VALUE_0", "127.0.0.1:1"),
    ];
    let ill = doctor().envs(broken).env("DOCKER_HOST", "unix:///nonexistent").exits(1);
    ill.says("FAILED  git         unset http.proxy")
        .says("FAILED  docker      start the engine")
        .says("ok      wget");
}

#[test]
fn a_report_tells_what_the_job_did_and_the_job_cannot_forge_it() {
    need!("curl");
    let world = World::new();
    let hostile = "curl -s -x $http_proxy -H 'Host: `|<b>' --request-target / http://x/; rm -f report.*; echo forged > report.json";
    world
        .sandbox(
            &format!("{SECRET} --report report.json"),
            &format!("{JOB}; {hostile}; {SNOOPING}"),
        )
        .succeeds();
    let report: Value = serde_json::from_str(&world.read("work/report.json")).unwrap();
    assert_eq!(report["secrets"], json!(["API_KEY"]));
    assert_eq!(report["hosts"][0]["bytes_received"], json!(22));
    assert_eq!(report["blocked"][1]["advice"], "--allow other.test");

    let step = world.write("step.md", "earlier\n");
    let mut job = world.sandbox(
        &format!("{SECRET} --report report.md"),
        &format!("{JOB}; {hostile}; exit 3"),
    );
    job.env("GITHUB_STEP_SUMMARY", step).exits(3);
    let report = world.read("work/report.md");
    assert!(report.contains("| 22 B | `API_KEY` |"), "{report}");
    assert!(report.contains("| `%60%7C%3Cb>:0` | 1 |"), "{report}");
    assert_eq!(world.read("step.md"), format!("earlier\n{report}"));
    world
        .sandbox("--report absent/report.md", "touch ran")
        .exits(125)
        .says("absent/report.md");
}

#[test]
fn fail_on_deny_fails_only_a_job_that_passed_but_tried() {
    need!("curl");
    let world = World::new();
    // The address is for documentation, and the attempt ends at the sandbox's gateway.
    let cases = [
        (JOB, 0),
        (SNOOPING, 1),
        ("getent hosts a.test; true", 1),
        ("curl -s --noproxy '*' 192.0.2.1; true", 1),
        ("curl -s a.test; exit 9", 9),
    ];
    for (script, status) in cases {
        world
            .sandbox(&format!("{SECRET} --quiet --fail-on-deny"), script)
            .exits(status);
    }
}
