//! The kinds of toolchain that are known, and what each needs.

/// A folder that has one of these is a toolchain and nothing else.
pub(super) const MARKS_OF_A_TOOLCHAIN: [&str; 12] = [
    "pyvenv.cfg",
    "conda-meta",
    "Cellar",
    "bin/m2.conf",
    "include/node",
    "jre/lib",
    "lib/googlecloudsdk",
    "lib/jvm.cfg",
    "lib/rustlib",
    "lib/std/std.zig",
    "packages/flutter",
    "pkg/tool",
];

/// What the programs in a `bin` need from beside it, in a folder that may hold other things too.
pub(super) const BESIDE_BIN: [&str; 5] = ["include", "lib", "lib64", "libexec", "pyvenv.cfg"];

/// Each of these names the folder of one toolchain.
pub(super) const TOOLCHAIN_VARIABLES: &[&str] = &[
    "$ANDROID_HOME",
    "$ANDROID_NDK_HOME",
    "$ANDROID_SDK_ROOT",
    "$CONDA_PREFIX",
    "$DOTNET_ROOT",
    "$GOROOT",
    "$GRADLE_HOME",
    "$JAVA_HOME",
    "$M2_HOME",
    "$MAVEN_HOME",
    "$VIRTUAL_ENV",
];

/// These hold a little of everything, so neither they nor a folder above them is ever shown whole.
pub(super) const MIXED_FOLDERS: &[&str] = &[
    "$XDG_CACHE_HOME",
    "$XDG_CONFIG_HOME",
    "$XDG_DATA_HOME",
    "$XDG_STATE_HOME",
];

/// Each folder in one of these is an installed toolchain. A project's files may lead there.
pub(super) const INSTALLATION_ROOTS: &[&str] = &[
    "$UV_PYTHON_INSTALL_DIR",
    "$PYENV_ROOT/versions",
    "$NVM_DIR/versions/node",
    "$MISE_DATA_DIR/installs",
    "$ASDF_DATA_DIR/installs",
    "$MAMBA_ROOT_PREFIX/envs",
    "~/.conda/envs",
    "~/micromamba/envs",
];

/// Where conda's installers put it. Each is a toolchain itself, and has more of them in `envs`.
pub(super) const CONDA_BASES: &[&str] = &[
    "~/anaconda3",
    "~/mambaforge",
    "~/miniconda",
    "~/miniconda3",
    "~/miniforge3",
];

pub(super) struct Needs {
    pub(super) paths: &'static [&'static str],
    pub(super) caches: &'static [&'static str],
}

/// A manager's programs find the real ones by themselves, so no link shows what they need.
///
/// Each entry gives a folder of the manager's, and what a program in or below that folder needs.
pub(super) const MANAGERS: &[(&str, Needs)] = &[
    (
        "$PYENV_ROOT",
        Needs {
            paths: &["$PYENV_ROOT", "$PYENV_ROOT/versions/*", "~/.python-version"],
            // pyenv's pip fails unless it can rewrite these.
            caches: &["$PYENV_ROOT/shims"],
        },
    ),
    ("$RBENV_ROOT", paths(&["$RBENV_ROOT", "~/.ruby-version"])),
    ("~/.nodenv", paths(&["~/.nodenv", "~/.node-version"])),
    ("~/.goenv", paths(&["~/.goenv", "~/.go-version"])),
    ("~/.jenv", paths(&["~/.jenv", "~/.jenv/versions/*", "~/.java-version"])),
    (
        "$ASDF_DATA_DIR",
        paths(&["$ASDF_DATA_DIR", "$ASDF_DIR", "~/.asdfrc", "~/.tool-versions"]),
    ),
    (
        "$MISE_DATA_DIR",
        paths(&[
            "$MISE_DATA_DIR",
            "$MISE_CONFIG_DIR/config.toml",
            "$MISE_STATE_DIR/trusted-configs",
            "~/.tool-versions",
        ]),
    ),
    ("$VOLTA_HOME", paths(&["$VOLTA_HOME"])),
    ("$SDKMAN_DIR", paths(&["$SDKMAN_DIR/candidates"])),
    ("$BUN_INSTALL/bin", paths(&["$BUN_INSTALL/install/global"])),
    ("~/.ghcup", paths(&["~/.ghcup"])),
    ("~/.elan", paths(&["~/.elan"])),
    ("~/.rvm", paths(&["~/.rvm"])),
    ("~/.linuxbrew", paths(&["~/.linuxbrew"])),
    ("/home/linuxbrew/.linuxbrew", paths(&["/home/linuxbrew/.linuxbrew"])),
];

/// rustup keeps its toolchains in the home even when the system installed rustup itself.
pub(super) const RUSTUP: Needs = Needs {
    paths: &[
        "$RUSTUP_HOME",
        "$RUSTUP_HOME/toolchains/*",
        "$CARGO_HOME/config",
        "$CARGO_HOME/config.toml",
    ],
    caches: &["$CARGO_HOME/git", "$CARGO_HOME/registry"],
};

/// What a program of each name needs, when it is found among the toolchains.
pub(super) const PROGRAMS: &[(&str, Needs)] = &[
    ("cargo", RUSTUP),
    (
        "go",
        Needs {
            paths: &["$XDG_CONFIG_HOME/go/env"],
            caches: &["$GOMODCACHE", "$GOPATH/pkg"],
        },
    ),
    (
        "gradle",
        caches(&["$GRADLE_USER_HOME/caches/modules-2", "$GRADLE_USER_HOME/wrapper"]),
    ),
    ("mvn", caches(&["~/.m2/repository", "~/.m2/wrapper"])),
    // The rest of npm's folder is logs, which quote command lines.
    ("npm", caches(&["$npm_config_cache/_cacache"])),
    ("pip", caches(&["$PIP_CACHE_DIR", "$XDG_CACHE_HOME/pip"])),
    ("pip3", caches(&["$PIP_CACHE_DIR", "$XDG_CACHE_HOME/pip"])),
    ("pnpm", caches(&["$PNPM_HOME/store"])),
    (
        "uv",
        Needs {
            paths: &["$UV_PYTHON_INSTALL_DIR"],
            caches: &["$UV_CACHE_DIR", "$XDG_CACHE_HOME/uv"],
        },
    ),
];

const fn paths(paths: &'static [&'static str]) -> Needs {
    Needs { paths, caches: &[] }
}

const fn caches(caches: &'static [&'static str]) -> Needs {
    Needs { paths: &[], caches }
}
