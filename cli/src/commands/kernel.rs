//! `xomvisor kernel`.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use xomvisor::build::kernel::Compiler;
use xomvisor::build::own_kernel::Request;
use xomvisor::build::series::Series;
use xomvisor::host::remark;
use xomvisor::installation;

/// Make protected kernels.
#[derive(clap::Subcommand)]
pub enum Options {
    Build(Build),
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
    /// What to start from: a whole .config, or a target such as defconfig. [default: a small kernel for QEMU]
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
    /// Also make a Debian package of the kernel, its modules and the hypervisor. Without --base, that adds the fragment distro.
    #[arg(long)]
    deb: bool,
    /// The output folder.
    #[arg(long, short, value_name = "DIR", default_value = "xomvisor-kernel")]
    out: PathBuf,
}

pub fn run(Options::Build(options): Options) -> Result<ExitCode> {
    let Build { linux, source, base, config: fragments, compiler, module_key, deb, out } = options;
    let other = linux.filter(|series| *series != Series::DEFAULT);
    let source = other.map(Series::tarball).transpose()?.or(source);
    let request = Request { source, base, fragments, compiler, out };
    let (project, module_key) = (installation::project()?, module_key.as_deref());
    if deb {
        let package = request.build_package(&project, module_key)?;
        remark(format_args!(
            "Install it:     apt install {}",
            std::path::absolute(package)?.display()
        ));
    } else {
        request.build_with_key(&project, module_key)?;
    }

    let (out, flag) = (request.out.display(), compiler.make_argument());
    remark(format_args!("Boot it:        xomvisor run --kernel {out}/Image"));
    remark(format_args!("Build a module: make -C {out}/build ARCH=arm64 {flag} M=/path/to/module"));
    Ok(ExitCode::SUCCESS)
}
