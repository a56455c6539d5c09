//! `xomvisor selftest`.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use xomvisor::host::remark;
use xomvisor::qemu::selftest;
use xomvisor_guest_loader::Size;

/// Make a pack that, on any machine that boots it, tries the main attacks and prints a report to send back.
#[derive(clap::Args)]
#[command(
    after_help = "The pack mounts no disk. It ends in a root shell with a module that reads and writes kernel memory, \
    so never sign it with a key that a machine trusts for Secure Boot."
)]
pub struct Options {
    /// The file to write.
    #[arg(long, short, value_name = "FILE", default_value = "xomvisor-selftest.efi")]
    out: PathBuf,
}

pub fn run(Options { out }: Options) -> Result<ExitCode> {
    let size = selftest::write(&out)?;
    remark(format_args!("Wrote {} ({})", out.display(), Size(size)));
    remark(
        "Start it from UEFI or a boot loader, with Secure Boot off, and watch the serial console.",
    );
    Ok(ExitCode::SUCCESS)
}
