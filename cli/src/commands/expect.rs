//! `xomvisor expect`.

use std::io::{Write, stdout};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result};
use serde_json::{Value, json};
use xomvisor::approve::hex;
use xomvisor::build::pack::MAX_INITRD_SIZE;
use xomvisor::check::AcpiTables;
use xomvisor::check::attestation::{self, Boot, Expectation, Pcr};
use xomvisor::host::{files, output, remark};

/// No tree and no EFI program is larger.
const MAX_FILE_SIZE: u64 = 4 << 30;

/// Work out the values that a TPM's PCRs 4 and 13 have after UEFI has booted a pack.
#[derive(clap::Args)]
#[command(
    after_help = "Give the file from --out to `tpm2_checkquote --pcr FILE --pcr-list sha256:4,13`, \
    of version 5.7 or later: earlier ones accept a quote of any PCRs that have those values. \
    Have the verifier check PCRs 0, 2 and 7 too, against the values that you know for the machine's firmware. \
    Exit status: 0, or 1 if the values are for a boot that is not protected."
)]
pub struct Options {
    /// The pack, as firmware or the boot loader starts it.
    pack: PathBuf,
    /// The device tree that firmware gives, such as /sys/firmware/fdt under Debian's own kernel. A pack with its own tree needs none.
    #[arg(long, value_name = "FILE")]
    dtb: Option<PathBuf>,
    /// Or else the folder of its ACPI tables, such as /sys/firmware/acpi/tables under Debian's own kernel.
    #[arg(long, value_name = "FOLDER", conflicts_with = "dtb")]
    acpi: Option<PathBuf>,
    /// The initial RAM disk that the boot loader gives.
    #[arg(long, value_name = "FILE")]
    initrd: Option<PathBuf>,
    /// The command line that the boot loader gives, with any BOOT_IMAGE= that it adds.
    #[arg(long, value_name = "TEXT", default_value = "", allow_hyphen_values = true)]
    append: String,
    /// An EFI program that runs before the pack, such as shim or GRUB. Name each, in order.
    #[arg(long, value_name = "FILE")]
    loader: Vec<PathBuf>,
    /// Secure Boot is on.
    #[arg(long)]
    secure_boot: bool,
    /// Firmware measures the first program before it chooses what to boot. U-Boot does, and so does EDK2 with QEMU's -kernel.
    #[arg(long)]
    loaded_early: bool,
    /// How many boot options firmware tries first, and finds nothing to load in.
    #[arg(long, value_name = "COUNT", default_value_t = 0)]
    failed_options: u8,
    /// Write the two SHA-256 values to this file, as bytes.
    #[arg(long, short, value_name = "FILE")]
    out: Option<PathBuf>,
    /// Print one JSON object.
    #[arg(long)]
    json: bool,
}

pub fn run(options: Options) -> Result<ExitCode> {
    if let Some(out) = &options.out {
        let optional = options.dtb.iter().chain(&options.initrd).chain(&options.loader);
        output::refuse_an_input(out, optional.chain([&options.pack]))?;
    }
    let read = |path: &Path| files::read_at_most(path, MAX_FILE_SIZE);
    let mut programs = Vec::new();
    for path in options.loader.iter().chain([&options.pack]) {
        let name = path.display().to_string();
        let digest = attestation::program_digest(&read(path)?).context(name.clone())?;
        programs.push((name, digest));
    }
    let initrd = options.initrd.as_deref().map(|path| files::read_at_most(path, MAX_INITRD_SIZE));
    let boot = Boot {
        programs,
        is_loaded_early: options.loaded_early,
        failed_options: options.failed_options,
        is_secure_boot: options.secure_boot,
        pack: read(&options.pack)?,
        tree: options.dtb.as_deref().map(read).transpose()?,
        tables: options.acpi.as_deref().map(AcpiTables::read).transpose().context("--acpi")?,
        command_line: options.append,
        initrd: initrd.transpose()?,
    };
    let expected = boot.expect().with_context(|| options.pack.display().to_string())?;

    if let Some(out) = &options.out {
        output::write(out, &expected.pcrs.iter().flat_map(Pcr::value).collect::<Vec<_>>())?;
    }
    if options.json {
        writeln!(stdout(), "{}", to_json(&expected))?;
    } else {
        print(&expected)?;
    }
    if !options.loader.is_empty() && !options.secure_boot {
        remark(
            "warning: without Secure Boot, root can make a boot loader give any kernel these values: check PCRs 8 and 9 too",
        );
    }
    for found in &expected.shortcomings {
        let verdict = if found.is_essential { "is NOT PROTECTED" } else { "takes this on trust" };
        remark(format_args!("warning: such a boot {verdict}: {}: {}", found.name, found.reason));
    }
    Ok(if is_protected(&expected) { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn is_protected(expected: &Expectation) -> bool {
    !expected.shortcomings.iter().any(|found| found.is_essential)
}

fn print(expected: &Expectation) -> Result<()> {
    for pcr in &expected.pcrs {
        writeln!(stdout(), "PCR {}: sha256:{}", pcr.index, hex(&pcr.value()))?;
        for event in &pcr.events {
            writeln!(stdout(), "  {}  {}", hex(&event.digest), event.name)?;
        }
    }
    Ok(())
}

fn to_json(expected: &Expectation) -> Value {
    let mut pcrs = Vec::new();
    for pcr in &expected.pcrs {
        let events =
            pcr.events.iter().map(|it| json!({"sha256": hex(&it.digest), "name": it.name}));
        let events: Vec<_> = events.collect();
        pcrs.push(json!({"index": pcr.index, "sha256": hex(&pcr.value()), "events": events}));
    }
    json!({"version": 1, "pcrs": pcrs, "protected": is_protected(expected)})
}
