//! The measured guest's root file system: the demo guest's, with programs and their inputs in `/root`.

use std::path::Path;
use std::process::Command;

use anyhow::Result;
use xomvisor::build::initramfs::Cpio;
use xomvisor::build::{Artifacts, Project};
use xomvisor::host::process::Run;
use xomvisor::host::{debian, files};

use crate::modifiers::SCHEMES;

const PICTURE: [u32; 2] = [1600, 1200];
/// The part of Linux's source that is archived.
const ARCHIVED: &str = "Documentation/filesystems";

pub fn write(project: &Project, artifacts: &Artifacts, to: &Path) -> Result<()> {
    let folder = tempfile::tempdir()?;
    let compile = |mut compiler: Command, source: &str, program: &str| {
        compiler.args(["-O2", "-Wall", "-Werror", "-static", "-s", "-I"]);
        compiler.arg(project.root.join("tests/linux/programs"));
        compiler.arg(project.root.join(format!("bench/guest/{source}.c")));
        compiler.arg("-o").arg(folder.path().join(program)).read()
    };
    let gcc = "aarch64-linux-gnu-gcc";
    for (source, program) in [("latencies", "latencies"), ("job", "job"), ("call", "call-unsigned")]
    {
        compile(Command::new(gcc), source, program)?;
    }
    for (scheme, _) in SCHEMES {
        let (mut wrapped, program) = (Command::new(&project.command), format!("call-{scheme}"));
        wrapped.args(["cc", "--modifier", scheme, gcc]);
        compile(wrapped, "call", &program)?;
        Command::new(&project.command).arg("number").arg(folder.path().join(program)).read()?;
    }
    files::update(&folder.path().join("picture.ppm"), &picture())?;
    let mut tar = Command::new("tar");
    tar.arg("-C").arg(artifacts.0.join("build/source").join(ARCHIVED)).arg("-cf");
    tar.arg(folder.path().join("files.tar")).args(["--sort=name", "."]).read()?;

    let mut archive = Cpio::default();
    archive.tree(folder.path(), "root")?;
    let jpeg = debian::unpack_with_dependencies("jpeg", &["libjpeg-turbo-progs"])?;
    archive.debian_programs(&jpeg, &["cjpeg", "djpeg"])?;
    files::update(
        to,
        &[archive.finish_uncompressed(), files::read(&artifacts.initramfs())?].concat(),
    )
}

/// Gradients with some fine detail, as a PPM file.
fn picture() -> Vec<u8> {
    let [width, height] = PICTURE;
    let pixel = |index: u32| {
        let (x, y) = (index % width, index / width);
        let detail = x * y / 64 % 32;
        [x * 200 / width, y * 200 / height, (x + y) / 16].map(|level| (level + detail) as u8)
    };
    format!("P6 {width} {height} 255\n")
        .bytes()
        .chain((0..width * height).flat_map(pixel))
        .collect()
}
