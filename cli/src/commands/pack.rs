//! `xomvisor pack`.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use xomvisor::build::pack::Request;
use xomvisor::config_file::ConfigFile;
use xomvisor::host::remark;
use xomvisor_guest_loader::Size;

/// Join the hypervisor, a kernel, an initrd and settings into one file that boots as an arm64 Image or an EFI application.
#[derive(clap::Args)]
#[command(
    after_help = "With no --kernel it packs the demo guest. Boot the result with qemu -kernel, U-Boot, UEFI or GRUB. sbsign can sign it."
)]
pub struct Options {
    /// The file to write.
    #[arg(long, short, value_name = "FILE")]
    out: PathBuf,
    /// An Image, Image.gz, EFI zboot vmlinuz or vmlinux.
    #[arg(long, value_name = "FILE")]
    kernel: Option<PathBuf>,
    /// The initial RAM disk.
    #[arg(long, value_name = "FILE")]
    initrd: Option<PathBuf>,
    /// The kernel's command line, unless the boot loader gives one.
    #[arg(long, value_name = "TEXT", default_value = "", allow_hyphen_values = true)]
    append: String,
    /// A .dts, .dtso, .dtb or .dtbo that holds /chosen/xomvisor.
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

pub fn run(Options { out, kernel, initrd, append, config }: Options) -> Result<ExitCode> {
    let request = Request { out: out.clone(), kernel, initrd, append, config };
    let size = request.write(|file| ConfigFile::open(file)?.for_pack())?;
    remark(format_args!("Wrote {} ({})", out.display(), Size(size)));
    Ok(ExitCode::SUCCESS)
}
