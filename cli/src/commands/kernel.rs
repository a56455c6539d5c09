//! `xomvisor kernel`.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Result, ensure};
use xomvisor::build::kconfig::{self, Base};
use xomvisor::build::kernel::{self, Compiler, Kernel, Recipe};
use xomvisor::build::source::Origin;
use xomvisor::host::cache::Key;
use xomvisor::host::{files, packages};
use xomvisor::installation;

/// Make protected kernels.
#[derive(clap::Subcommand)]
pub enum Options {
    Build(Build),
}

/// Build a protected Linux 6.12.y, in the cache.
#[derive(clap::Args)]
#[command(
    after_help = "The output folder gets Image, vmlinux, and build: a link to the build tree, for modules."
)]
pub struct Build {
    /// A source tree, which is copied and never changed. [default: Debian's linux-source-6.12]
    #[arg(long, value_name = "DIR")]
    source: Option<PathBuf>,
    /// What to start from: a whole .config, or a target such as defconfig. [default: a small kernel for QEMU]
    #[arg(long, value_name = "FILE|TARGET")]
    base: Option<PathBuf>,
    /// A fragment to apply last: a file, or compat, function-modifier, sp-modifier, parts-modifier, returns-only or virt-only.
    #[arg(long, value_name = "FILE|NAME")]
    config: Vec<PathBuf>,
    /// The compiler.
    #[arg(long, value_enum, default_value_t)]
    compiler: Compiler,
    /// The output folder.
    #[arg(long, short, value_name = "DIR", default_value = "xomvisor-kernel")]
    out: PathBuf,
}

pub fn run(Options::Build(options): Options) -> Result<ExitCode> {
    let project = installation::project()?;
    let origin = options.source.as_deref().map_or(Ok(Origin::Debian), Origin::folder)?;
    if let Origin::Folder(tree) = &origin {
        let out = std::path::absolute(&options.out)?;
        let existing = out.ancestors().find_map(|folder| folder.canonicalize().ok());
        ensure!(
            existing.is_none_or(|folder| !folder.starts_with(tree)),
            "{} is inside the source tree, which is never changed: give --out another folder",
            out.display()
        );
    }
    let base = options.base.as_deref().map_or(Ok(Base::Nothing), Base::parse)?;
    let fragments = if base == Base::Nothing { kernel::DEFAULT } else { &["protected"] };
    let mut recipe = Recipe { origin, base, ..Recipe::named(&project, fragments)? };
    for fragment in &options.config {
        let own = project.root.join("linux/config").join(fragment).with_added_extension("config");
        recipe.options.extend(kconfig::read(if !fragment.exists() && own.exists() {
            &own
        } else {
            fragment
        })?);
    }
    ensure!(recipe.is_protected(), "a fragment turns CONFIG_XOMVISOR off: remove that line");
    if options.base.is_some() || !options.config.is_empty() {
        // Each output folder has a build tree of its own, which its modules depend on.
        let out = std::path::absolute(&options.out)?;
        recipe.name = format!("own-{}", Key::default().with(out.as_os_str().as_encoded_bytes()));
    }

    let wanted = [
        (true, packages::KERNEL),
        (recipe.origin == Origin::Debian, packages::KERNEL_SOURCE),
        (recipe.base != Base::Nothing, packages::LARGE_KERNEL),
        (options.compiler == Compiler::Gcc, packages::CROSS_GCC),
    ];
    packages::ensure(&wanted.map(|(applies, needs)| if applies { needs } else { &[] }))?;
    files::make_folder(&options.out)?;
    Kernel::build(&project, &recipe.compiled_by(options.compiler))?.install(&options.out)?;

    let (out, flag) = (options.out.display(), options.compiler.make_argument());
    eprintln!("Boot it:        xomvisor run --kernel {out}/Image");
    eprintln!("Build a module: make -C {out}/build ARCH=arm64 {flag} M=/path/to/module");
    Ok(ExitCode::SUCCESS)
}
