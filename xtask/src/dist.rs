//! The .deb and the tarball. Each holds the command, the hypervisor and the demo guest.

use std::path::Path;
use std::process::Command;

use anyhow::Result;
use xomvisor::build::Artifacts;
use xomvisor::host::process::Run;
use xomvisor::host::{announce, files, packages};
use xomvisor::installation::PACKAGE_FOLDER;

use crate::{out, project, sources};

const VERSION: &str = env!("CARGO_PKG_VERSION");

const COMPLETIONS: [(&str, &str); 3] = [
    ("bash", "share/bash-completion/completions/xomvisor"),
    ("zsh", "share/zsh/vendor-completions/_xomvisor"),
    ("fish", "share/fish/vendor_completions.d/xomvisor.fish"),
];

const MAN_PAGE: &str = "share/man/man1/xomvisor.1";

/// Writes both to `to`, from what is in `out/`.
pub fn package(to: &Path) -> Result<()> {
    announce(format!("Packaging into {}", to.display()));
    let stage = tempfile::tempdir()?;
    let root = stage.path().join("root");
    lay_out(&root.join("usr"))?;
    files::remove_folder(to)?;
    files::make_folder(to)?;

    let name = format!("xomvisor-{VERSION}-{}", std::env::consts::ARCH);
    let mut tar = Command::new("tar");
    tar.args([
        "--create",
        "--gzip",
        "--owner=0",
        "--group=0",
        &format!("--transform=s,^usr,{name},"),
    ]);
    tar.arg("--file")
        .arg(to.join(format!("{name}.tar.gz")))
        .arg("--directory")
        .arg(&root)
        .arg("usr")
        .read()?;

    files::update(&root.join("DEBIAN/control"), control()?.as_bytes())?;
    Command::new("dpkg-deb")
        .args(["--root-owner-group", "-Zgzip", "-z6", "--build"])
        .arg(&root)
        .arg(to)
        .read()?;
    Ok(())
}

fn lay_out(prefix: &Path) -> Result<()> {
    let command = sources().command;
    files::copy(&command, &prefix.join("bin/xomvisor"))?;
    let (from, to) = (Artifacts(out()), Artifacts(prefix.join(PACKAGE_FOLDER)));
    for part in [Artifacts::hypervisor, Artifacts::kernel, Artifacts::initramfs] {
        files::copy(&part(&from), &part(&to))?;
    }
    for (shell, file) in COMPLETIONS {
        let script = Command::new(&command).args(["completions", shell]).read()?;
        files::update(&prefix.join(file), script.as_bytes())?;
    }
    write_man_page(&command, &prefix.join(MAN_PAGE))?;
    let docs = prefix.join("share/doc/xomvisor");
    for file in ["README.md", "LICENSE-MIT", "LICENSE-APACHE", "linux/COPYING"] {
        files::copy(&project().join(file), &docs.join(file))?;
    }
    for folder in ["docs", "qemu/config", "linux"] {
        files::copy_all(&project().join(folder), &docs.join(folder))?;
    }
    let linux = Command::new("dpkg-query").args(["--show", "linux-source-6.12"]).read()?;
    let notice = format!(
        "xomvisor is MIT OR Apache-2.0. Two files are GPL-2.0:\n\n\
         Image is built from Debian's {}, with the changes in linux/.\n\
         initramfs.cpio.gz holds Debian 12's busybox-static, unchanged.\n",
        linux.trim().replace('\t', " ")
    );
    files::update(&docs.join("copyright"), notice.as_bytes())
}

/// Leaves it compressed, as `file` with `.gz` added, which is how Debian installs man pages.
fn write_man_page(command: &Path, file: &Path) -> Result<()> {
    files::update(file, Command::new(command).arg("man").read()?.as_bytes())?;
    Command::new("gzip").args(["--best", "--no-name"]).arg(file).read()?;
    Ok(())
}

fn control() -> Result<String> {
    let architecture = Command::new("dpkg").arg("--print-architecture").read()?;
    let list = |needs: &[&[packages::Need]]| {
        needs.concat().iter().map(|need| need.package).collect::<Vec<_>>().join(", ")
    };
    Ok(format!(
        "Package: xomvisor\nVersion: {VERSION}\nArchitecture: {}\nMaintainer: xomvisor\n\
         Section: devel\nPriority: optional\nDepends: libc6, libgcc-s1, {}\nSuggests: {}\n\
         Description: keeps a Linux kernel's pointer authentication keys in execute-only memory\n \
         An AArch64 micro-hypervisor, with a command that builds, checks and boots kernels for it.\n",
        architecture.trim(),
        list(&[packages::RUN]),
        list(&[packages::KERNEL, packages::CLANG, packages::KERNEL_SOURCE]),
    ))
}
