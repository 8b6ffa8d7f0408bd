//! git with a key that it never sees, against `git http-backend`.

mod github;
mod narrowing;
mod setup;

use crate::harness::{Run, World};

const SECRET: &str = "--secret API_KEY@api.test:{port}";
/// The origin has its repositories below `/git`, which so stands where an owner would.
const OWNER: &str = "https://api.test:{port}/git";

/// Gives the origin the repositories `app` and `other`, each with two commits on `main` and on `agent/old`.
fn add_repositories(world: &World) {
    world.write("home/.gitconfig", "[user]\nname = Tester\nemail = tester@example.com\n");
    let script = "set -e; git init -q -b main {root}/seed; cd {root}/seed
        for n in 1 2; do echo $n > file; git add file; git commit -qm $n; done; git branch agent/old
        for name in app other; do
            git clone -q --bare . {root}/repositories/$name.git
            git -C {root}/repositories/$name.git config receive.advertisePushOptions true
        done";
    world.shell(script).succeeds();
}

fn world_with_repositories() -> World {
    let world = World::in_sight();
    add_repositories(&world);
    world
}

/// Each ref of the origin's `app`, with the subject of its commit.
fn refs_of_app(world: &World) -> String {
    let listing = "git -C {root}/repositories/app.git for-each-ref --format='%(refname:short)=%(subject)'";
    let lines = world.shell(listing).succeeds().stdout;
    Vec::from_iter(lines.lines()).join(" ")
}
