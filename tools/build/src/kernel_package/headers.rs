//! The package against which an arm64 machine builds modules for a protected kernel, by hand or with DKMS.
//!
//! It has the command and the hypervisor, and no private key.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};
use xomvisor_approve::KEY_OPTION;

use super::deb::{Control, Deb};
use crate::Project;
use crate::cross::Cross;
use crate::host::process::Run;
use crate::host::{announce, files, llvm, packages};
use crate::installation::{PACKAGE_FOLDER, Part};
use crate::kernel::{COMMAND_FOLDER, Kernel};

const HOME: &str = "usr/src/linux-headers-@RELEASE@";

/// The key that approves the modules which are built against the package, if the machine has one.
const HOST_KEY: &str = "/etc/xomvisor/module-key.pem";

const MODULES_HAVE_BTF: &str = "CONFIG_DEBUG_INFO_BTF_MODULES";

/// Writes it to the folder `out`, and returns its path.
pub fn write(project: &Project, kernel: &Kernel, out: &Path) -> Result<PathBuf> {
    let cross = Cross::prepare()?;
    let command = cross.command(project)?;
    announce("Gathering the headers, and building Kbuild's programs for arm64");
    let deb = Deb::new(kernel)?;
    let home = deb.path(HOME);

    copy_for_modules(kernel, &cross, &home)?;
    copy_own_files(kernel, &home)?;
    files::copy(&command, &home.join(COMMAND_FOLDER).join("xomvisor"))?;
    // With this, the command can put the host's settings into a pack.
    files::copy(&Part::Hypervisor.get()?, &home.join(PACKAGE_FOLDER).join("xomvisor.bin"))?;
    if kernel.has(MODULES_HAVE_BTF)? {
        provide_for_btf(kernel, &cross, &home)?;
    }
    refuse_private_keys(&home)?;

    deb.add_link("usr/lib/modules/@RELEASE@/build", &format!("/{HOME}"))?;
    deb.add_script("DEBIAN/postinst", include_str!("../../package/headers/postinst"))?;
    deb.add_script("DEBIAN/prerm", include_str!("../../package/headers/prerm"))?;
    let control = Control {
        kind: "linux-headers",
        relations: &format!("Depends: {}", dependencies(kernel)?.join(", ")),
        description: "headers for building modules for Linux @RELEASE@\n \
            They come with the xomvisor command, which compiles and approves each module.",
    };
    deb.finish(&control, out)
}

/// The major version of the Clang that built a kernel, if Clang did.
fn clang_version(kernel: &Kernel) -> Result<Option<u32>> {
    let version = kernel.options()?.get("CONFIG_CLANG_VERSION").and_then(|it| it.parse().ok());
    Ok(version.filter(|version| *version != 0).map(|version: u32| version / 10000))
}

fn dependencies(kernel: &Kernel) -> Result<Vec<String>> {
    let mut names: Vec<String> =
        ["libc6", "libgcc-s1", "make", "device-tree-compiler"].map(Into::into).into();
    match clang_version(kernel)? {
        Some(version) => names.extend(["clang", "lld", "llvm"].map(|it| format!("{it}-{version}"))),
        None => names.push("gcc".into()),
    }
    if kernel.has("CONFIG_MODULE_SIG_FORMAT")? {
        names.push("libssl3".into());
    }
    if kernel.has(MODULES_HAVE_BTF)? {
        names.extend(["pahole", "libelf1", "zlib1g"].map(Into::into));
    }
    Ok(names)
}

/// Linux has a script for this, which also builds `modpost` and the like again with the `CC` that it is given.
fn copy_for_modules(kernel: &Kernel, cross: &Cross, home: &Path) -> Result<()> {
    let script = r#"CC="$$XOM_CC" $(srctree)/scripts/package/install-extmod-build "$$XOM_HOME""#;
    let mut make = kernel.make();
    make.env("XOM_CC", cross.compiler()).env("XOM_HOME", home);
    make.args(["run-command", &format!("KBUILD_RUN_COMMAND=+{script}")]).read()?;
    Ok(())
}

fn copy_own_files(kernel: &Kernel, home: &Path) -> Result<()> {
    let own = Path::new("arch/arm64/xomvisor");
    for name in files::list(&kernel.tree().join(own))? {
        if name.extension().is_none_or(|extension| extension != "c" && extension != "S") {
            files::copy(&kernel.tree().join(own).join(&name), &home.join(own).join(&name))?;
        }
    }
    files::copy(&kernel.objects.join(".config"), &home.join(".config"))?;

    // The key is no part of what an approval is for, so the package can name another.
    for (file, quote) in [(".config", "\""), ("include/config/auto.conf", "")] {
        let mut text = String::new();
        for line in files::read_text(&home.join(file))?.lines() {
            if line.split('=').next() == Some(KEY_OPTION) {
                text += &format!("{KEY_OPTION}={quote}{HOST_KEY}{quote}\n");
            } else {
                text += &format!("{line}\n");
            }
        }
        files::update(&home.join(file), text.as_bytes())?;
    }

    if let Some(version) = clang_version(kernel)? {
        let makefile = home.join("Makefile");
        let start = format!(
            "# Modules are built by the kernel's own compiler.\nexport LLVM ?= -{version}\n\n"
        );
        files::update(&makefile, &[start.as_bytes(), &files::read(&makefile)?].concat())?;
    }
    Ok(())
}

/// A module's BTF refers to the kernel's, so Kbuild needs a `vmlinux` with that, and `resolve_btfids`.
fn provide_for_btf(kernel: &Kernel, cross: &Cross, home: &Path) -> Result<()> {
    packages::ensure(&[packages::LINK])?;
    Command::new(llvm::program("llvm-objcopy"))
        .args(["--only-section=.BTF", "--only-section=.comment", "--strip-all"])
        .args([kernel.objects.join("vmlinux"), home.join("vmlinux")])
        .read()?;

    // Its makefile cannot build for another machine, since it runs what it builds.
    let (tools, tool) = (kernel.tree().join("tools"), Path::new("tools/bpf/resolve_btfids"));
    let mut compile = Command::new(cross.compiler());
    compile.args(["-O1", "-w", "-D_GNU_SOURCE", "-o"]).arg(home.join(tool).join("resolve_btfids"));
    for folder in ["include", "include/uapi", "lib"] {
        compile.arg("-I").arg(tools.join(folder));
    }
    compile.arg(tools.join("bpf/resolve_btfids/main.c"));
    for name in ["rbtree", "zalloc", "string", "ctype", "str_error_r"] {
        compile.arg(tools.join(format!("lib/{name}.c")));
    }
    for library in [tools.join("lib/bpf"), tools.join("lib/subcmd")] {
        let names = files::list(&library)?;
        let sources = names.iter().filter(|name| name.extension().is_some_and(|it| it == "c"));
        compile.args(sources.map(|name| library.join(name)));
    }
    compile.arg("-I").arg(kernel.objects.join(tool).join("libbpf"));
    compile.args(["-lelf", "-lz"]).read()?;
    Ok(())
}

/// Which files Linux's script copies is up to Linux, so this looks at them all.
fn refuse_private_keys(home: &Path) -> Result<()> {
    let start_of_key = regex::bytes::Regex::new(r"(?m)^-----BEGIN [A-Z ]*PRIVATE KEY-----\s*$")?;
    for name in files::list(home)? {
        let contents = std::fs::read(home.join(&name)).unwrap_or_default();
        ensure!(
            !start_of_key.is_match(&contents),
            "the headers would hold {}: move that key out of the source",
            name.display()
        );
    }
    Ok(())
}
