//! `xomvisor kernel`.

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Result, ensure};
use xomvisor::approve::{EPOCH_OPTION, STRICT_OPTION, Target};
use xomvisor::build::kernel::{Compiler, Kernel};
use xomvisor::build::own_kernel::Request;
use xomvisor::build::series::Series;
use xomvisor::build::source::Origin;
use xomvisor::build::{Project, kernel_package, patch_series};
use xomvisor::check::{self, Binary, Exceptions, Finding, Pointers};
use xomvisor::config_file::ConfigFile;
use xomvisor::host::{files, process, remark};
use xomvisor::installation;

/// Make protected kernels.
#[derive(clap::Subcommand)]
pub enum Options {
    Build(Build),
    Patches(Patches),
}

/// Build a protected Linux, in the cache.
#[derive(clap::Args)]
#[command(
    after_help = "The output folder gets Image, vmlinux, and build: a link to the build tree, for modules."
)]
pub struct Build {
    /// The series, from Debian's source: 6.12 or 7.3. [default: 6.12]
    #[arg(long, value_name = "SERIES", conflicts_with = "source")]
    linux: Option<Series>,
    /// Your own tree of one of those series, or a tar archive of it. It is copied and never changed.
    #[arg(long, value_name = "DIR|FILE")]
    source: Option<PathBuf>,
    /// What to start from: a whole .config, a target such as defconfig, or debian or debian-cloud for one of Debian's. [default: a small kernel for QEMU]
    #[arg(long, value_name = "FILE|TARGET")]
    base: Option<PathBuf>,
    /// A fragment to apply last: a file, or distro, compat, three-keys, function-modifier, sp-modifier, parts-modifier, listed-only, returns-only or virt-only.
    #[arg(long, value_name = "FILE|NAME")]
    config: Vec<PathBuf>,
    /// The compiler.
    #[arg(long, value_enum, default_value_t)]
    compiler: Compiler,
    /// Your own Ed25519 key for modules, as a PEM file. With a public one, approving them is left to you. [default: the build tree makes one]
    #[arg(long, value_name = "FILE")]
    module_key: Option<PathBuf>,
    /// The epoch of modules' approvals. Raise it to void all that were given before. [default: that of the Image in the output folder, or 0]
    #[arg(long, value_name = "NUMBER", value_parser = clap::value_parser!(i32).range(0..))]
    module_epoch: Option<i32>,
    /// Approve no module for this kernel that has a finding of the audit.
    #[arg(long)]
    strict_modules: bool,
    /// Also make two Debian packages: the kernel with its modules and the hypervisor, and its headers. Without --base, that adds the fragment distro.
    #[arg(long)]
    deb: bool,
    /// The hypervisor's settings for that package: a .dts, .dtso, .dtb or .dtbo that holds /chosen/xomvisor.
    #[arg(long, value_name = "FILE", requires = "deb")]
    settings: Option<PathBuf>,
    /// Build nothing: write the configuration, and say which options of the base are lost.
    #[arg(long)]
    configure_only: bool,
    /// How many jobs to run at once. [default: one for each CPU]
    #[arg(long, short, value_name = "NUMBER")]
    jobs: Option<NonZeroUsize>,
    /// The output folder.
    #[arg(long, short, value_name = "DIR", default_value = "xomvisor-kernel")]
    out: PathBuf,
}

/// Write the changes to Linux as a series of patches, for your own tools to apply and build.
#[derive(clap::Args)]
#[command(
    after_help = "The output folder gets the patches for `git am`, and their list for quilt. Building the result takes this command on PATH."
)]
pub struct Patches {
    /// The series, from Debian's source: 6.12 or 7.3. [default: 6.12]
    #[arg(long, value_name = "SERIES", conflicts_with = "source")]
    linux: Option<Series>,
    /// Your own tree of one of those series, or a tar archive of it. It is only read, and the patches fit it exactly.
    #[arg(long, value_name = "DIR|FILE")]
    source: Option<PathBuf>,
    /// The output folder. It must hold nothing else.
    #[arg(long, short, value_name = "DIR", default_value = "xomvisor-patches")]
    out: PathBuf,
}

impl Build {
    /// The options that the flags for approval stand for.
    fn approval_fragment(&self) -> String {
        let mut lines = String::new();
        if let Some(epoch) = self.module_epoch {
            lines += &format!("{EPOCH_OPTION}={epoch}\n");
        }
        if self.strict_modules {
            lines += &format!("{STRICT_OPTION}=y\n");
        }
        lines
    }
}

/// The epoch of the kernel that an earlier build has left in a folder, if that was raised.
fn raised_epoch(out: &Path) -> Option<i32> {
    let (target, demands) = Target::open_with_demands(&out.join("Image")).ok()?;
    // A kernel that does not say how it was built is from before there were epochs.
    demands.build?;
    let epoch = i32::from_le_bytes(*target.kernel.last_chunk()?);
    if epoch > 0 { Some(epoch) } else { None }
}

pub fn run(options: Options) -> Result<ExitCode> {
    match options {
        Options::Build(options) => build(options)?,
        Options::Patches(options) => write_patches(options)?,
    }
    Ok(ExitCode::SUCCESS)
}

fn write_patches(Patches { linux, source, out }: Patches) -> Result<()> {
    let origin = match source {
        Some(path) => Origin::folder(&path)?,
        None => Origin::debian(linux.unwrap_or(Series::DEFAULT))?,
    };
    let names = patch_series::write(&installation::project()?.root, &origin, &out)?;

    let out = std::path::absolute(out)?;
    remark(format_args!("Wrote {} patches. In Linux's source:", names.len()));
    remark(format_args!("Apply them:     git am {}/*.patch", out.display()));
    remark("Then read:      Documentation/arch/arm64/xomvisor.rst");
    Ok(())
}

fn build(mut options: Build) -> Result<()> {
    // To fall back to an earlier epoch would make good again all that was voided.
    if options.module_epoch.is_none()
        && let Some(epoch) = raised_epoch(&options.out)
    {
        remark(format_args!("note: the epoch stays {epoch}, unless --module-epoch gives another"));
        options.module_epoch = Some(epoch);
    }
    if let Some(jobs) = options.jobs {
        process::limit_jobs(jobs);
    }
    // A mistake in them should not have to wait for the build.
    let settings = match &options.settings {
        Some(file) => super::pack::compile_settings(file)?,
        None => Vec::new(),
    };
    let asked = options.approval_fragment();
    let Build {
        linux,
        source,
        base,
        config: mut fragments,
        compiler,
        module_key,
        deb,
        configure_only,
        out,
        ..
    } = options;
    let folder = tempfile::tempdir()?;
    if !asked.is_empty() {
        let file = folder.path().join("approval.config");
        files::update(&file, asked.as_bytes())?;
        fragments.push(file);
    }
    let source = match linux {
        Some(series) if series != Series::DEFAULT => Some(series.tarball()?),
        _ => source,
    };
    let (project, module_key) = (installation::project()?, module_key.as_deref());
    let mut request = Request { source, base, fragments, compiler, out };
    if deb {
        request = request.for_package(&project);
    }
    if configure_only {
        request.configure(&project, module_key)?;
        remark(format_args!("Wrote {}", request.out.join("build/.config").display()));
        return Ok(());
    }
    let kernel = request.build_kernel(&project, module_key)?;
    warn_of_hazards(&kernel)?;
    if deb {
        write_packages(&project, &kernel, settings, &std::path::absolute(&request.out)?)?;
    }

    let (out, flag) = (request.out.display(), compiler.make_argument());
    remark(format_args!("Boot it:        xomvisor run --kernel {out}/Image"));
    remark(format_args!("Build a module: make -C {out}/build ARCH=arm64 {flag} M=/path/to/module"));
    Ok(())
}

/// Prints what may fail to authenticate in a kernel or its modules.
fn warn_of_hazards(kernel: &Kernel) -> Result<()> {
    let mut pointers = Pointers::default();
    let mut binaries = Vec::new();
    for name in [vec!["vmlinux".into()], kernel.modules()?].concat() {
        let binary = Binary::open(&kernel.objects.join(&name))?;
        pointers.add(&binary);
        binaries.push((name, binary));
    }
    for (name, binary) in &binaries {
        for Finding { symbol, rule, detail, accepted, .. } in
            check::hazards(&pointers, &Exceptions::default(), binary)
        {
            if accepted.is_none() {
                remark(format_args!("warning: {}: {symbol}: {rule}: {detail}", name.display()));
            }
        }
    }
    Ok(())
}

fn write_packages(project: &Project, kernel: &Kernel, settings: Vec<u8>, out: &Path) -> Result<()> {
    if !settings.is_empty() {
        let key = Target::open(&kernel.objects)?.key;
        let file = ConfigFile::from_bytes(Path::new("the settings"), settings.clone())?;
        ensure!(
            !file.settings(|_, wishes| wishes.revoked_keys.contains(&key))?,
            "the settings revoke the key that has approved this kernel's modules: give --module-key a new one"
        );
    }
    let image = kernel_package::write_image(kernel, settings, out)?;
    // The headers take more of the host, such as a Rust toolchain, and the kernel is of use without them.
    let mut headers = None;
    if kernel.has("CONFIG_MODULES")? {
        match kernel_package::write_headers(project, kernel, out) {
            Ok(package) => headers = Some(package),
            Err(error) => {
                remark(format_args!("warning: there is no package of headers: {error:#}"))
            }
        }
    }
    remark(format_args!("Install it:     apt install {}", image.display()));
    if let Some(headers) = headers {
        remark(format_args!("For DKMS, too:  apt install {}", headers.display()));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    #[derive(Parser)]
    struct Command {
        #[command(flatten)]
        build: Build,
    }

    #[test]
    fn the_flags_for_approval_become_options() {
        let fragment = |line: &str| {
            Command::try_parse_from(line.split(' ')).ok().map(|it| it.build.approval_fragment())
        };
        assert_eq!(fragment("build").unwrap(), "", "so the default build tree is used");
        assert_eq!(
            fragment("build --module-epoch 3 --strict-modules").unwrap(),
            "CONFIG_XOMVISOR_MODULE_EPOCH=3\nCONFIG_XOMVISOR_MODULE_STRICT=y\n"
        );
        assert_eq!(fragment("build --module-epoch=-1"), None);
    }
}
