//! While an agent has the terminal, crackbox writes nothing to it.

use crate::harness::terminal::Terminal;
use crate::harness::{Run, World, wait_until};

/// A `#` in a request's target makes crackbox warn.
const SCRIPT: &str = "echo started-$((1 + 1))
    curl -s --request-target 'http://open.test/a#b' http://open.test/ >/dev/null
    curl -fs https://open.test:{port}/ >/dev/null; echo fetched-$?; read line";

#[test]
fn warnings_wait_for_the_end_and_a_question_disturbs_nothing() {
    need!("tmux", "curl");
    let world = World::in_sight();
    world.write("work/agent.sh", world.fill(SCRIPT));
    let policy = format!(
        "mode = 'ask'\n\
         allow-private = ['{{host}}']\nupstream-ca = ['{{root}}/origin.pem']\ndns-upstream = '{}'\n\
         [agent]\ncommand = ['sh', 'agent.sh']\n",
        world.resolver.address
    );
    world.write("home/.config/crackbox/agents/mine.toml", world.fill(&policy));
    let terminal = Terminal::open(&world);
    terminal.enter("{crackbox} agent mine").shows("started-2");
    terminal.shows("will wait for `crackbox approve`");

    wait_until("the question", || {
        world.binary("approve open.test").finish().status.success()
    });
    let screen = terminal.shows("fetched-0").screen();
    let (_, while_running) = screen.split_once("started-2").unwrap();
    assert_eq!(while_running.trim(), "fetched-0");

    let screen = terminal.enter("").prompts().screen();
    let (_, at_end) = screen.split_once("fetched-0").unwrap();
    assert!(at_end.contains("this is said only once"), "{screen}");
}
