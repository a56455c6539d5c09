//! `xomvisor pack`.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use xomvisor::config_file::ConfigFile;
use xomvisor::host::{files, packages};
use xomvisor::installation::Part;
use xomvisor::kernel_file;
use xomvisor_guest_loader::{Size, pack};

/// Join the hypervisor, a kernel, an initrd and settings into one file that boots as an arm64 Image.
#[derive(clap::Args)]
#[command(
    after_help = "With no --kernel it packs the demo guest. Boot the result with qemu -kernel, or U-Boot's booti."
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

pub fn run(options: Options) -> Result<ExitCode> {
    let out = options.out.canonicalize().ok();
    for input in [&options.kernel, &options.initrd, &options.config].into_iter().flatten() {
        ensure!(
            out.is_none() || input.canonicalize().ok() != out,
            "{} is an input: give --out another name",
            input.display()
        );
    }
    let config = options.config.as_deref().map(|file| {
        packages::ensure(&[packages::TREES])?;
        ConfigFile::open(file)?.for_pack()
    });
    let config = config.transpose()?.unwrap_or_default();
    let (kernel, initrd) = match (options.kernel, options.initrd) {
        (Some(kernel), initrd) => (kernel, initrd),
        (None, initrd) => {
            (Part::Kernel.get()?, Some(initrd.map_or_else(|| Part::Initramfs.get(), Ok)?))
        }
    };
    let bootargs = if options.append.is_empty() { options.append } else { options.append + "\0" };
    let parts = pack::Parts {
        config: &config[..],
        bootargs: bootargs.as_bytes(),
        kernel: &kernel_file::load(&kernel)?,
        initrd: &initrd.as_deref().map(files::read).transpose()?.unwrap_or_default(),
    };
    let file = pack::write(&files::read(&Part::Hypervisor.get()?)?, &parts)
        .context("xomvisor.bin is damaged: install xomvisor again")?;
    files::update(&options.out, &file)?;
    eprintln!("Wrote {} ({})", options.out.display(), Size(file.len() as u64));
    Ok(ExitCode::SUCCESS)
}
