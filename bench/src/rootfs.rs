//! The measured guest's root file system: the demo guest's, with programs and their inputs in `/root`.

use std::path::Path;
use std::process::Command;

use anyhow::Result;
use xomvisor::build::initramfs::Cpio;
use xomvisor::build::{Artifacts, Project};
use xomvisor::host::process::Run;
use xomvisor::host::{debian, files};

use crate::modifiers::SCHEMES;

/// The size of the picture, in pixels.
const WIDTH: u32 = 1600;
const HEIGHT: u32 = 1200;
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
        let program = format!("call-{scheme}");
        let mut wrapped = Command::new(&project.command);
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
    let mut file = format!("P6 {WIDTH} {HEIGHT} 255\n").into_bytes();
    for y in 0..HEIGHT {
        for x in 0..WIDTH {
            let detail = x * y / 64 % 32;
            let red = x * 200 / WIDTH;
            let green = y * 200 / HEIGHT;
            let blue = (x + y) / 16;
            file.extend([red, green, blue].map(|level| (level + detail) as u8));
        }
    }
    file
}
