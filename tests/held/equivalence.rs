//! Any sequence of file operations under `--review`, then `apply`, gives the tree that running it directly gives.

use super::{changes, on_host, picture, stored_runs};
use crate::harness::{Run, World, repository};

/// `HELD_SEEDS` asks for more.
const SEEDS: u64 = 12;

#[test]
fn review_and_apply_give_what_a_direct_run_gives() {
    check("--review");
}

#[test]
fn protect_and_apply_give_what_a_direct_run_gives() {
    check("--protect");
}

fn check(flag: &str) {
    need!("python3");
    // root could do outside the sandbox what it cannot inside.
    let world = World::in_sight_for_each_user().last().unwrap();
    world.write(
        "operations.py",
        std::fs::read(repository("tests/clients/file_operations.py")).unwrap(),
    );
    let seeds = std::env::var("HELD_SEEDS").map_or(SEEDS, |text| text.parse().unwrap());
    for seed in 0..seeds {
        let operate = |seed: u64| format!("python3 -S ../operations.py {flag} {seed}");
        let set_up = "chmod -R u+rwx . ../direct 2>/dev/null || true; rm -rf ../direct; find . -mindepth 1 -delete";
        on_host(
            &world,
            &format!("{set_up}; {}; cp -a . ../direct", operate(seed + 1_000_000)),
        );
        let direct = on_host(&world, &format!("cd ../direct; {}", operate(seed)));
        let before = picture(&world, "work");
        assert_eq!(
            world.sandbox(flag, &operate(seed)).succeeds().stdout,
            direct,
            "seed {seed}"
        );
        assert!(flag != "--review" || picture(&world, "work") == before, "seed {seed}");
        changes(&world, "apply").succeeds();
        assert_eq!(picture(&world, "work"), picture(&world, "direct"), "seed {seed}");
        assert_eq!(stored_runs(&world), 0);
    }
    on_host(&world, "chmod -R u+rwx . ../direct");
}
