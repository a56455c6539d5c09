//! `xomvisor approve`.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, anyhow};
use xomvisor::approve::{self, Key, Target, hex};
use xomvisor::host::{files, remark};
use xomvisor_memory::approval::identity;

/// Approve finished modules for a kernel, in place.
#[derive(clap::Args)]
#[command(
    after_help = "A module that is built against a kernel's tree is approved as it is built, if the tree has the private key.\n\
    Each line of output gives the value that names the module in revoked-modules."
)]
pub struct Options {
    /// The kernel: its Image or vmlinux, its build tree, or the output of `xomvisor kernel build`.
    #[arg(long, value_name = "PATH")]
    kernel: PathBuf,
    /// An Ed25519 private key, as a PEM file. [default: the build tree's]
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    /// Say nothing of success, and only warn of failure: such a module still loads under "verify".
    #[arg(long, hide = true)]
    while_building: bool,
    /// A .ko that is not compressed.
    #[arg(required = true, value_name = "MODULE")]
    modules: Vec<PathBuf>,
}

pub fn run(options: Options) -> Result<ExitCode> {
    let target = Target::open(&options.kernel)?;
    let key_file = options.key.as_ref().or(target.key_file.as_ref());
    let key = key_file
        .context("an Image has no private key: pass --key, or give --kernel the build tree");
    let key = key.and_then(|path| Key::read(path));
    if options.while_building {
        for path in &options.modules {
            let outcome = key.as_ref().map_err(|error| anyhow!("{error:#}"));
            if let Err(error) = outcome.and_then(|key| approve(path, key, &target)) {
                remark(format_args!("warning: {} is not approved: {error:#}", path.display()));
            }
        }
        return Ok(ExitCode::SUCCESS);
    }

    let (key, mut status) = (key?, 0);
    for path in &options.modules {
        match approve(path, &key, &target) {
            // A reader that has seen enough is no reason to leave the other modules as they are.
            Ok(name) => {
                drop(writeln!(std::io::stdout(), "{}: approved as [{name}]", path.display()))
            }
            Err(error) => {
                remark(format_args!("error: cannot approve {}: {error:#}", path.display()));
                status = crate::TROUBLE;
            }
        }
    }
    if key.public() != target.key {
        let public = hex(&key.public());
        remark(format_args!(
            "note: that is not the kernel's own key, so the settings need module-keys = [{public}];"
        ));
    }
    Ok(status.into())
}

/// Returns what names the module in a revocation.
fn approve(path: &Path, key: &Key, target: &Target) -> Result<String> {
    let old = files::read(path)?;
    let new = approve::approve(&old, key, target.kernel)?;
    let head = approve::judge(&new, None)?.map_err(|refusal| anyhow!("{refusal}"))?;
    if approve::has_linux_signature(&old) && new != old {
        remark(format_args!(
            "note: Linux's own signature on {} no longer fits, and is gone: sign it again",
            path.display()
        ));
    }
    files::rewrite(path, &new)?;
    Ok(hex(&identity(&head)))
}
