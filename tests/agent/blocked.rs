//! What an agent is told of a host that is blocked, and how the user allows one.

use serde_json::Value;

use super::as_agent;
use crate::harness::{OPEN_TO_ORIGIN, Run, World, python, wait_for};

const WORDS: &str = "Tell the user what you need and why";
const PHRASE: &str = "Do not work round it; ask the user for --allow other.test";

#[test]
fn each_client_shows_the_agent_what_to_do() {
    need!("curl", "git", "npm", "wget");
    let world = World::new();
    let pip = format!(
        "{} -m pip download --retries 1 -i https://other.test/simple tool",
        python()
    );
    for (line, said) in [
        ("curl -sS https://other.test/", WORDS),
        (
            "curl -sS --http1.1 https://other.test/",
            "start you again with: --allow other.test\n",
        ),
        ("curl -sS http://other.test/", WORDS),
        ("git clone https://other.test/repository", WORDS),
        ("wget https://other.test/", PHRASE),
        (
            "npm view --registry https://other.test/ --no-update-notifier tool",
            PHRASE,
        ),
        (&pip, PHRASE),
    ] {
        let outcome = as_agent(&world, "claude", "--home shared", line).finish();
        outcome.says(said).says("blocked:\n  other.test");
    }
    assert!(world.resolver.asked().is_empty());

    let fetch = "curl -fsS https://other.test:{port}/";
    as_agent(
        &world,
        "claude",
        &format!("{OPEN_TO_ORIGIN} --allow other.test:{{port}}"),
        fetch,
    )
    .succeeds();
    world
        .sandbox("", "curl -sS http://other.test/")
        .succeeds()
        .says("denied")
        .lacks(WORDS);
}

#[test]
fn an_answer_is_kept_for_the_project_in_the_users_configuration() {
    need!("curl");
    let world = World::in_sight();
    world.write("work/policy.toml", "mode = 'ask'\n");
    world.write("other/file", "");
    let fetch = "curl -fsS https://open.test:{port}/";
    let run = as_agent(
        &world,
        "claude",
        &format!("{OPEN_TO_ORIGIN} --policy policy.toml"),
        fetch,
    )
    .start();
    wait_for("a question", || {
        let listed = world.binary("approve --json").succeeds().stdout;
        serde_json::from_str::<Vec<Value>>(&listed).unwrap().pop()
    });
    let approved = world.binary("approve open.test always").succeeds();
    approved.says(&world.fill("saved in {root}/home/.config/crackbox/projects/work-"));
    assert!(run.finish().status.success());
    assert_eq!(world.read("work/policy.toml"), "mode = 'ask'\n");

    as_agent(&world, "codex", OPEN_TO_ORIGIN, fetch).succeeds();
    let mut elsewhere = as_agent(&world, "codex", OPEN_TO_ORIGIN, fetch);
    elsewhere.current_dir(world.path("other")).fails().says("blocked:");
}
