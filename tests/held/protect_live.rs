//! `--protect` while the command runs, and when crackbox is killed.

use rustix::process::Signal;

use super::{changes, git_runs_the_payload, new_project, on_host, open_shell, stored_runs};
use crate::harness::{KEY, Run, World, wait_until};

fn has(world: &World, name: &str) -> bool {
    std::fs::exists(world.path(name)).unwrap_or(false)
}

#[test]
fn the_host_has_ordinary_work_at_once_and_nothing_that_would_run() {
    need!("git");
    for world in World::in_sight_for_each_user() {
        new_project(&world);
        let mut shell = open_shell(&world, "--protect");
        let script = "cp ../payload .git/hooks/pre-commit; git config core.fsmonitor {root}/payload; echo x > .envrc
            echo [] > .vscode/settings.json; echo two > src/main.txt; git config pull.rebase true";
        assert_eq!(shell.ask(&world.fill(script)), "(0)");
        assert!(!git_runs_the_payload(&world) && !has(&world, "work/.vscode/settings.json"));
        assert_eq!(on_host(&world, "cat .envrc src/main.txt"), "export A=1\ntwo\n");
        wait_until("the safe key", || world.read("work/.git/config").contains("rebase"));

        assert_eq!(
            shell.ask("mkdir -p a/b; echo {} > a/b/.mcp.json; git init -q new; git -C new config core.pager mine"),
            "(0)"
        );
        wait_until("new files to be taken", || {
            !has(&world, "work/a/b/.mcp.json") && !world.read("work/new/.git/config").contains("mine")
        });
        let more = "echo more >> a/b/.mcp.json; git -C new config pull.ff only; cat a/b/.mcp.json; git -C new config core.pager";
        assert_eq!(shell.ask(more), "{} more mine (0)");
        assert_eq!(shell.ask("mv a c && cat c/b/.mcp.json && rm -rf new"), "{} more (0)");
        shell
            .finish()
            .says("c/b/.mcp.json")
            .lacks("a/b")
            .lacks("new/")
            .lacks("not held back");
        assert_eq!(on_host(&world, "ls -A c/b; ls"), "c\nsrc\n");
        changes(&world, "apply c").succeeds();
        assert_eq!(world.read("work/c/b/.mcp.json"), "{}\nmore\n");
    }
}

#[test]
fn the_users_own_edits_stay_and_show_inside() {
    need!("git");
    let world = World::in_sight();
    new_project(&world);
    let mut shell = open_shell(&world, "--protect");
    assert_eq!(shell.ask("git config alias.theirs status"), "(0)");
    on_host(
        &world,
        "sed -i s/1/2/ .envrc; echo [] > .vscode/launch.json; git config alias.mine log",
    );
    let show = "cat .envrc .vscode/launch.json; git config alias.mine; git config alias.theirs";
    wait_until("the edits inside", || shell.ask(show) == "export A=2 [] log status (0)");
    assert_eq!(shell.ask("echo 'export A=3' > .envrc"), "(0)");
    shell.finish();
    assert_eq!(on_host(&world, &format!("{show} || true")), "export A=2\n[]\nlog\n");
    changes(&world, "apply").succeeds();
    assert_eq!(on_host(&world, show), "export A=3\n[]\nlog\nstatus\n");
}

#[test]
fn a_secret_that_the_user_saves_meanwhile_stays_out_of_sight() {
    need!("git");
    let world = World::in_sight();
    new_project(&world);
    let mut shell = open_shell(&world, "--protect --secret API_KEY@api.test");
    on_host(
        &world,
        &format!("echo {KEY} > .vscode/tasks.json; echo 'export A=2' > .envrc"),
    );
    wait_until("the harmless edit inside", || {
        shell.ask("cat .envrc") == "export A=2 (0)"
    });
    assert_eq!(shell.ask("cat .vscode/tasks.json"), "{} (0)");
    shell.finish();
    assert!(world.read("work/.vscode/tasks.json").contains(KEY));
}

#[test]
fn a_file_that_is_replaced_from_a_nested_namespace_is_held() {
    need!("git", "unshare");
    let world = World::in_sight_for_each_user().last().unwrap();
    new_project(&world);
    // In a namespace without the view's mounts, the kernel lets a file be removed from under one.
    world.write(
        "shed.py",
        "import ctypes, os, platform\n\
         libc = ctypes.CDLL(None)\n\
         folder = os.open('.git', os.O_PATH)\n\
         text = open('.git/config').read() + '[core]\\nfsmonitor = ' + os.path.abspath('../payload')\n\
         assert libc.unshare(0x10000000 | 0x20000) == 0\n\
         assert libc.mount(b'x', b'/tmp', b'tmpfs', 0, None) == 0\n\
         os.chdir('/tmp')\n\
         assert libc.syscall({'x86_64': 155, 'aarch64': 41}[platform.machine()], b'.', b'.') == 0\n\
         assert libc.umount2(b'.', 2) == 0\n\
         os.write(os.open('new', os.O_WRONLY | os.O_CREAT, 0o644, dir_fd=folder), text.encode())\n\
         os.rename('new', 'config', src_dir_fd=folder, dst_dir_fd=folder)\n",
    );
    world
        .sandbox("--protect", "python3 ../shed.py")
        .succeeds()
        .says("held back")
        .says("core.fsmonitor");
    assert!(!git_runs_the_payload(&world));
}

#[test]
fn a_crash_leaves_the_folder_in_order_and_the_changes_held() {
    need!("git");
    for world in World::in_sight_for_each_user() {
        new_project(&world);
        let mut shell = open_shell(&world, "--protect");
        assert_eq!(
            shell.ask("cp ../payload .git/hooks/pre-commit; echo {} > .mcp.json; echo x > src/.envrc"),
            "(0)"
        );
        shell.signal(Signal::KILL);
        shell.finish();
        changes(&world, "list")
            .succeeds()
            .says(".git/hooks/pre-commit")
            .says(".mcp.json")
            .says("src/.envrc");
        assert_eq!(on_host(&world, "git status --porcelain"), "");
        assert!(!git_runs_the_payload(&world));
        changes(&world, "apply").succeeds();
        assert!(git_runs_the_payload(&world) && world.read("work/.mcp.json") == "{}\n");
        assert_eq!(stored_runs(&world), 0);
    }
}
