//! `--memory`, `--pids`, `--timeout` and `--tmp-size`. Each hog here stops by itself at a modest size.

use crate::harness::{Run, World};

/// Starts 40 processes, and then runs `then`.
fn forks(then: &str) -> String {
    format!("n=0; while [ $n -lt 40 ]; do sleep 600 & n=$((n+1)); done; {then}")
}

/// Fills `mebibytes`, and holds them for `seconds`.
fn hog(mebibytes: u32, seconds: f32) -> String {
    format!("python3 -c 'import time; held = b\"x\" * ({mebibytes} << 20); time.sleep({seconds})' || exit $?")
}

#[test]
fn memory_is_summed_over_processes_and_private_files() {
    need!("python3");
    for world in World::for_each_user() {
        let run = |script: &str| world.sandbox("-q --memory 100m", script);
        let named = "limit of 100 MiB of memory";
        run(&hog(200, 600.0)).exits(137).says(named);
        // Under a cgroup only one of them is killed, and it takes the rest along.
        let several = format!("for n in 1 2 3; do ( ({}) || kill 0) & done; wait", hog(50, 600.0));
        run(&several).fails().says(named);
        let with_file = format!("head -c 70m /dev/zero >/tmp/file; {}", hog(50, 600.0));
        run(&with_file).exits(137).says(named);
        run(&hog(50, 0.3)).succeeds().lacks("limit");
    }
}

#[test]
fn memory_that_is_shared_or_only_reserved_is_not_held_against_the_command() {
    need!("python3");
    let script = "python3 -c '
import mmap, os, time
reserved = mmap.mmap(-1, 2 << 30, flags=mmap.MAP_PRIVATE)
held = b\"x\" * (50 << 20)
os.fork(); os.fork()
time.sleep(0.5)'";
    for world in World::for_each_user() {
        world.sandbox("--memory 100m", script).succeeds().lacks("limit");
    }
}

#[test]
fn processes_and_threads_are_bounded() {
    need!("python3");
    let threads = "python3 -c '
import threading, time
try:
    for _ in range(40): threading.Thread(target=time.sleep, args=[600], daemon=True).start()
except RuntimeError:
    time.sleep(0.5); raise
time.sleep(600)'";
    for world in World::for_each_user() {
        let named = "limit of 20 processes";
        world.sandbox("-q --pids 20", &forks("wait")).fails().says(named);
        world.sandbox("-q --pids 20", threads).fails().says(named);
        world
            .sandbox("--pids 50", &forks("sleep 0.2"))
            .succeeds()
            .lacks("limit");
    }
}

#[test]
fn a_timeout_sends_term_to_all_and_exits_124() {
    for world in World::for_each_user() {
        let script = "(trap 'echo child heard; exit' TERM; sleep 600 & wait) & trap 'wait; exit 0' TERM; kill -STOP $$";
        let outcome = world.sandbox("-q --timeout 2s", script).exits(124);
        outcome.says("child heard").says("limit of 2 s");
        world.sandbox("--timeout 10m", "exit 3").exits(3).lacks("limit");
    }
}

#[test]
fn a_command_that_ignores_term_is_killed() {
    let world = World::new();
    world.sandbox("--timeout 1", "trap '' TERM; sleep 600").exits(124);
}

#[test]
fn private_folders_and_caches_are_bounded_alone_and_together() {
    for world in World::in_sight_for_each_user() {
        world.write("home/.cache/old", "kept");
        let run = |flags: &str, script: &str| world.sandbox(&format!("-q --tmp-size 8m {flags}"), script);
        let named = "limit of 8 MiB in /tmp";
        for folder in ["/tmp", "/var/tmp", "/dev/shm", "/run", "~/.cache"] {
            let script = format!("head -c 20m /dev/zero >{folder}/file");
            run("", &script).fails().says(named);
        }
        run("--home private", "head -c 20m /dev/zero >~/file")
            .fails()
            .says(named);
        let spread = "for folder in /tmp /dev/shm ~/.cache; do head -c 3m /dev/zero >$folder/file; done; sleep 600";
        run("", spread).exits(137).says(named);
        run("", "cd /tmp; seq 10000 | xargs touch; sleep 600")
            .exits(137)
            .says(named);
        let within = "head -c 7m /dev/zero >/tmp/file && head -c 20m /dev/zero >file && sleep 0.2";
        run("", within).succeeds().lacks("limit");
    }
}

#[test]
fn limits_come_from_a_policy_file_too_and_bad_ones_are_refused() {
    let world = World::new();
    world.write(
        "work/policy.toml",
        "memory = '1 GiB'\npids = 20\ntimeout = 1\ntmp_size = 1048576",
    );
    let run = |flags: &str, script: &str| world.sandbox(&format!("--policy policy.toml {flags}"), script);
    run("", "sleep 600").exits(124);
    run("--timeout 1h", &forks("wait")).fails().says("(--pids)");
    run("--timeout 1h", "head -c 2m /dev/zero >/tmp/file")
        .fails()
        .says("1 MiB");
    run("--timeout 1h --pids 99", &forks("true")).succeeds();
    for (flag, mend) in [
        ("--memory 0", "512m"),
        ("--tmp-size lots", "512m"),
        ("--pids 0", "from 1"),
        ("--timeout 0", "leave it out"),
        ("--timeout soon", "30m"),
    ] {
        run(flag, "echo started").exits(2).says(mend).lacks("started");
    }
}

#[test]
fn with_no_flag_the_kernel_kills_in_the_sandbox_first() {
    for world in World::for_each_user() {
        let score = world.sandbox("-q", "cat /proc/self/oom_score_adj").succeeds().stdout;
        assert!(score.trim().parse::<i32>().unwrap() >= 500);
    }
}

#[test]
fn a_container_has_the_same_limits_and_names_them() {
    let yard = yard!();
    let hog = "held=$(head -c 200m /dev/zero | tr '\\0' x)";
    yard.contain("-q --memory 32m", hog)
        .fails()
        .says("limit of 32 MiB of memory");
    // bash would try again for half a minute.
    let mut forking = yard.run("-q --pids 20");
    forking.args([
        "sh",
        "-c",
        &format!("({}); sleep 1; exit 1", forks("exit").replace("600", "0.5")),
    ]);
    forking.fails().says("limit of 20 processes");
    yard.contain(
        "-q --timeout 2",
        "trap 'echo heard' TERM; while :; do sleep 600 & wait; done",
    )
    .exits(124)
    .says("heard")
    .says("limit of 2 s");
    yard.contain("-q --tmp-size 8m", "head -c 20m /dev/zero >/tmp/file; sleep 600")
        .exits(137)
        .says("limit of 8 MiB");
    let within = forks("head -c 1m /dev/zero >/tmp/file; exit 3");
    yard.contain("--memory 128m --pids 50 --timeout 1h --tmp-size 8m", &within)
        .exits(3)
        .lacks("limit");
}
