//! The sidecar's image: this executable, the libraries that it loads, and the system's roots.

use std::fs::{self, File};
use std::io;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use aws_lc_rs::digest::{SHA256, digest};
use bollard::query_parameters::{ImportImageOptions, ListImagesOptions, RemoveImageOptions, TagImageOptions};
use futures_util::TryStreamExt;
use serde_json::json;
use tar::{Builder, EntryType, Header};

use super::engine::{Engine, Plainly, labelled};
use super::options::SidecarOptions;
use super::pull;
use crate::digest::short_hash;
use crate::notice::{Notice, Tell};
use crate::spec::Roots;

pub(super) const USER: u64 = 65_532;
const REPOSITORY: &str = "crackbox-sidecar";
/// What the user builds for an engine that cannot run this executable, as on a Mac.
const FROM_DOCKERFILE: &str = concat!("crackbox:", env!("CARGO_PKG_VERSION"));
const LABEL: &str = "crackbox.image";

/// The image to use, pulled or built if the engine lacks it.
pub(super) async fn for_sidecar(engine: &Engine, options: &SidecarOptions, tell: Tell<'_>) -> Result<String> {
    if let Some(chosen) = &options.image {
        pull::ensure(engine, chosen, options.find_login, tell).await?;
        return Ok(chosen.clone());
    }
    let ours = std::env::consts::ARCH
        .replace("x86_64", "amd64")
        .replace("aarch64", "arm64");
    if !(cfg!(target_os = "linux") && engine.architecture.starts_with(&ours)) {
        // It is never pulled, since anybody could publish an image under this name.
        ensure!(
            engine.inspect_image(FROM_DOCKERFILE).await.is_ok(),
            "this executable cannot run on that engine, so the sidecar needs an image; \
             run `docker build -t {FROM_DOCKERFILE} .` once in crackbox's source, or give --proxy-image"
        );
        return Ok(FROM_DOCKERFILE.into());
    }
    let name = format!("{REPOSITORY}:{}", build_tag()?);
    if engine.inspect_image(&name).await.is_ok() {
        return Ok(name);
    }
    // Runs that start together would each import it, and leave all but one copy nameless.
    let lock = File::open(executable()?)?;
    let _lock = tokio::task::spawn_blocking(move || lock.lock().map(|()| lock)).await?;
    if engine.inspect_image(&name).await.is_err() {
        tell(Notice::Remark(format!("building the image {name}")));
        import(engine, &name, &options.roots)
            .await
            .context("cannot build the sidecar's image")?;
    }
    Ok(name)
}

pub(super) async fn add_tag(engine: &Engine, image: &str, name: &str) -> Result<()> {
    let (repository, tag) = pull::split_tag(name);
    let options = TagImageOptions {
        repo: Some(repository.into()),
        tag: Some(tag.into()),
    };
    engine.tag_image(image, Some(options)).await.plainly()
}

/// Removes the images of other builds, unless a container uses them, and counts them.
pub(super) async fn remove_old(engine: &Engine) -> Result<usize> {
    let prefix = format!("{REPOSITORY}:");
    let current = format!("{prefix}{}", build_tag().unwrap_or_default());
    let mut removed = 0;
    let options = ListImagesOptions {
        filters: labelled(LABEL),
        ..Default::default()
    };
    for image in engine.list_images(Some(options)).await.plainly()? {
        // Podman puts a registry in front of every name.
        let names = image.repo_tags.iter().map(|name| name.trim_start_matches("localhost/"));
        for name in names.filter(|name| name.starts_with(&prefix) && *name != current) {
            if engine
                .remove_image(name, None::<RemoveImageOptions>, None)
                .await
                .is_ok()
            {
                removed += 1;
            }
        }
    }
    Ok(removed)
}

/// `crackbox` itself: this program, or the one installed beside it.
fn executable() -> io::Result<PathBuf> {
    let own = std::env::current_exe()?;
    let is_other = own
        .file_name()
        .is_some_and(|name| name.to_string_lossy().starts_with("arizuko"));
    Ok(if is_other {
        own.with_file_name("crackbox")
    } else {
        "/proc/self/exe".into()
    })
}

/// Tells builds apart without reading the whole executable on every run.
fn build_tag() -> Result<String> {
    let about = fs::metadata(executable()?).context("there is no crackbox beside this program; give --proxy-image")?;
    let hash = short_hash(&format!("{} {:?}", about.len(), about.modified()?));
    Ok(format!("{}-{hash}", env!("CARGO_PKG_VERSION")))
}

/// The image is sent in the form of `docker save`, since Podman misreads the settings that go with a bare archive.
async fn import(engine: &Engine, name: &str, roots: &Roots) -> Result<()> {
    let layer = archive(roots)?;
    let layer_id = format!("sha256:{}", hex::encode(digest(&SHA256, &layer)));
    let config = json!({
        "architecture": engine.architecture,
        "os": "linux",
        "config": {
            "Entrypoint": ["crackbox"],
            "Cmd": ["serve", "--listen", ":3128"],
            "Env": ["PATH=/bin", "LD_LIBRARY_PATH=/lib", "XDG_STATE_HOME=/data"],
            "User": format!("{USER}:{USER}"),
            // With its name in it, no two builds share an image, and so the engine keeps each while it is in use.
            "Labels": {LABEL: "sidecar", "crackbox.build": name},
        },
        "rootfs": {"type": "layers", "diff_ids": [layer_id]},
    });
    let manifest = json!([{"Config": "config.json", "RepoTags": [name], "Layers": ["layer.tar"]}]);
    let mut saved = Builder::new(Vec::new());
    append(&mut saved, "layer.tar", 0o644, &layer)?;
    append(&mut saved, "config.json", 0o644, config.to_string().as_bytes())?;
    append(&mut saved, "manifest.json", 0o644, manifest.to_string().as_bytes())?;
    let options = ImportImageOptions {
        quiet: true,
        ..Default::default()
    };
    let loading = engine.import_image(options, bollard::body_full(saved.into_inner()?.into()), None);
    loading.try_collect::<Vec<_>>().await.plainly()?;
    Ok(())
}

fn archive(roots: &Roots) -> Result<Vec<u8>> {
    let mut archive = Builder::new(Vec::new());
    append(&mut archive, "/bin/crackbox", 0o755, &fs::read(executable()?)?)?;
    append(&mut archive, roots.system_paths[0], 0o644, roots.all.as_bytes())?;
    // As `ldd` does: the loader lists `NAME => PATH (ADDRESS)`, and itself by its path alone.
    let listing = Command::new(executable()?)
        .arg("--version")
        .env("LD_TRACE_LOADED_OBJECTS", "1")
        .output()?
        .stdout;
    for line in String::from_utf8_lossy(&listing).lines() {
        let Some((line, _address)) = line.trim().rsplit_once(" (") else {
            continue;
        };
        let (name, path) = line.split_once(" => ").unwrap_or((line, line));
        if path.starts_with('/') {
            let place = if name.starts_with('/') {
                name.into()
            } else {
                format!("/lib/{name}")
            };
            append(
                &mut archive,
                &place,
                0o755,
                &fs::read(path).with_context(|| format!("cannot read {path}"))?,
            )?;
        }
    }
    // Volumes mounted here start out with this owner.
    for folder in ["data", "public"] {
        let mut header = header(0o755, 0);
        header.set_entry_type(EntryType::Directory);
        header.set_uid(USER);
        header.set_gid(USER);
        archive.append_data(&mut header, folder, io::empty())?;
    }
    Ok(archive.into_inner()?)
}

pub(super) fn append(archive: &mut Builder<Vec<u8>>, path: &str, mode: u32, content: &[u8]) -> io::Result<()> {
    archive.append_data(&mut header(mode, content.len()), path.trim_start_matches('/'), content)
}

fn header(mode: u32, size: usize) -> Header {
    let mut header = Header::new_gnu();
    header.set_mode(mode);
    header.set_size(size as u64);
    header.set_uid(0);
    header.set_gid(0);
    header.set_mtime(0);
    header
}
