//! Building programs that run on an arm64 Debian, from any host.

use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::Project;
use crate::host::cache::Entry;
use crate::host::llvm::Llvm;
use crate::host::process::{self, Run};
use crate::host::rust::{LINUX_TARGET, Toolchain};
use crate::host::{announce, debian, files, packages};

/// What such programs link to. They are Debian 12's, so that the programs run there and on later releases.
const LIBRARIES: &[&str] =
    &["libc6-dev", "libgcc-12-dev", "libelf-dev", "libssl-dev", "zlib1g-dev"];

/// The tools for that. No other process uses them while this value lives.
pub struct Cross {
    entry: Entry,
}

impl Cross {
    /// Fetches and installs what it takes.
    pub fn prepare() -> Result<Self> {
        packages::ensure(&[packages::CLANG])?;
        let root = debian::unpack_with_dependencies("arm64-libraries", LIBRARIES)?;
        make_links_relative(&root)?;
        let cross = Self { entry: Entry::open("arm64-programs")? };
        let script = format!(
            "#!/bin/sh\nexec {} --target=aarch64-linux-gnu --sysroot={} -fuse-ld=lld -Qunused-arguments \"$@\"\n",
            Llvm::for_kernels().clang,
            shlex::try_quote(&root.to_string_lossy())?
        );
        files::update(&cross.compiler(), script.as_bytes())?;
        std::fs::set_permissions(cross.compiler(), Permissions::from_mode(0o755))?;
        Ok(cross)
    }

    /// A C compiler, which links too.
    pub fn compiler(&self) -> PathBuf {
        self.entry.path.join("cc")
    }

    /// The `xomvisor` command.
    pub fn command(&self, project: &Project) -> Result<PathBuf> {
        if cfg!(all(target_arch = "aarch64", target_os = "linux")) {
            return Ok(project.command.clone());
        }
        let toolchain = Toolchain::ensure_for(LINUX_TARGET)?;
        announce("Building the xomvisor command for arm64; about five minutes, the first time");
        let target = self.entry.path.join("target");
        let mut cargo = toolchain.cargo_for_linux(&project.root, &self.compiler());
        cargo.args(["--package", "xomvisor", "--jobs", &process::jobs().to_string()]);
        cargo.arg("--target-dir").arg(&target).read()?;
        Ok(target.join(LINUX_TARGET).join("release/xomvisor"))
    }
}

/// A package's links name absolute paths, which would lead out of `root` to the host's own files.
fn make_links_relative(root: &Path) -> Result<()> {
    for name in files::list(root)? {
        if let Ok(target) = root.join(&name).read_link()
            && let Ok(inside) = target.strip_prefix("/")
        {
            let up: PathBuf = name.components().skip(1).map(|_| "..").collect();
            files::link(&up.join(inside), &root.join(&name))?;
        }
    }
    Ok(())
}
