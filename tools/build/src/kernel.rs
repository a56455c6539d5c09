//! Building a kernel, and modules for it.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use xomvisor_approve::{KEY_OPTION, OWN_KEY};

use crate::configure::{Configurer, LOST_OPTIONS};
use crate::host::cache::Key;
use crate::host::llvm::Llvm;
use crate::host::process::{self, Run};
use crate::host::{announce, files, output, packages, remark};
use crate::kconfig::{self, Base, Options};
use crate::members::Binding;
use crate::source::{Origin, Source};
use crate::{Project, default_key};

pub use crate::kconfig::BRANCHES;

/// About how many lines `make` prints for each option that is on. It only scales the progress bar.
const STEPS_PER_OPTION: f64 = 2.4;

/// A kernel with more options on than this is about as large as a distribution's.
const SMALL_KERNEL_OPTIONS: usize = 1500;

/// The option for BTF.
pub(crate) const BTF: &str = "CONFIG_DEBUG_INFO_BTF";

/// The folder of a build tree in which Kbuild finds the command.
pub(crate) const COMMAND_FOLDER: &str = "xomvisor-cc";

/// The fragments of the default kernel.
pub const DEFAULT: &[&str] = &["core", "devices", "protected"];

/// Those of the kernel that it is compared with, which has mainline's protection.
pub const MAINLINE: &[&str] = &["core", "mainline"];

/// Those of the default kernel's twin, which has kCFI beside that.
pub const KCFI: &[&str] = &["core", "devices", "mainline", "kcfi"];

/// The compiler that builds a kernel.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Compiler {
    /// Clang 22 or later, with LLVM's tools.
    #[default]
    Clang,
    /// The GCC cross compiler, with binutils.
    Gcc,
}

impl Compiler {
    /// Its program.
    pub fn program(self) -> &'static str {
        match self {
            Self::Clang => &Llvm::for_kernels().clang,
            Self::Gcc => "aarch64-linux-gnu-gcc",
        }
    }

    /// What tells Kbuild to use it.
    pub fn make_argument(self) -> &'static str {
        match self {
            Self::Clang => &Llvm::for_kernels().make_argument,
            Self::Gcc => "CROSS_COMPILE=aarch64-linux-gnu-",
        }
    }
}

/// What to build.
#[derive(Clone, Debug)]
pub struct Recipe {
    /// Names the build tree, which is reused while its configuration changes.
    pub name: String,
    /// Where the source comes from.
    pub origin: Origin,
    /// What the configuration starts from.
    pub base: Base,
    /// The options that must hold.
    pub options: Options,
    /// The compiler.
    pub compiler: Compiler,
}

impl Recipe {
    /// The fragments of these names in the project's `linux/config/`, later ones winning.
    pub fn named(project: &Project, names: &[&str]) -> Result<Self> {
        let mut options = Options::new();
        for name in names {
            options.extend(kconfig::read(&project.fragment(name))?);
        }
        Ok(Self {
            name: names.join("+"),
            origin: Origin::default(),
            base: Base::default(),
            options,
            compiler: Compiler::default(),
        })
    }

    /// The same kernel from another compiler, in a build tree of its own.
    pub fn compiled_by(self, compiler: Compiler) -> Self {
        let name = if compiler == self.compiler {
            self.name
        } else {
            format!("{}+{compiler:?}", self.name).to_lowercase()
        };
        Self { name, compiler, ..self }
    }

    /// All that decides the configuration.
    fn to_text(&self) -> String {
        let base = match &self.base {
            Base::Nothing => String::new(),
            Base::Target(target) => format!("# from {target}\n"),
            Base::File(options) => kconfig::to_text(options) + "# then\n",
        };
        base + &kconfig::to_text(&self.options)
    }

    /// The public half of the key for the modules in the build tree `objects`. Empty if that is a file
    /// which only the build can find.
    fn module_key(&self, objects: &Path) -> Result<Vec<u8>> {
        let file = match self.option(KEY_OPTION).map(|name| name.trim_matches('"')) {
            None | Some(OWN_KEY | "") => default_key::provide(objects)?,
            Some(name) if Path::new(name).is_absolute() => name.into(),
            Some(_) => return Ok(Vec::new()),
        };
        Ok(xomvisor_approve::Key::read_public(&file)?.into())
    }

    /// The value that a fragment or a base file gives an option.
    fn option(&self, name: &str) -> Option<&str> {
        let in_base = if let Base::File(base) = &self.base { base.get(name) } else { None };
        self.options.get(name).or(in_base).map(String::as_str)
    }

    /// Whether it is for xomvisor.
    pub fn is_protected(&self) -> bool {
        self.options.get("CONFIG_XOMVISOR").is_some_and(|value| value == "y")
    }
}

/// A built kernel. Nothing else changes its trees while this value lives.
pub struct Kernel {
    source: Source,
    compiler: Compiler,
    /// The build tree, against which modules are built.
    pub objects: PathBuf,
    /// Stands for every input to the build.
    pub key: Key,
}

impl Kernel {
    /// Builds it, or finds it in the cache.
    pub fn build(project: &Project, recipe: &Recipe) -> Result<Self> {
        let kernel = Self::configure(project, recipe)?;
        kernel.compile(project, recipe)?;
        Ok(kernel)
    }

    /// Only prepares its source, and writes its `.config`.
    pub fn configure(project: &Project, recipe: &Recipe) -> Result<Self> {
        if recipe.compiler == Compiler::Clang {
            packages::ensure(&[packages::CLANG])?;
        }
        // Without pahole, Kconfig would drop the option.
        if recipe.option(BTF) == Some("y") {
            packages::ensure(&[packages::BTF])?;
        }
        let kernel = Self::configured(Binding::Compiler, project, recipe)?;
        if kernel.has("CONFIG_XOMVISOR_ACCESSORS")? {
            return Self::configured(Binding::Accessors, project, recipe);
        }
        Ok(kernel)
    }

    /// Builds one that has been configured by `recipe`. A build that was stopped goes on where it was.
    pub fn compile(&self, project: &Project, recipe: &Recipe) -> Result<()> {
        self.source.entry().step(&recipe.name, &self.key, || {
            let options_on = self.options()?.values().filter(|value| *value != "n").count();
            let time = if options_on > SMALL_KERNEL_OPTIONS {
                "an hour or more"
            } else if self.has(BTF)? {
                "about twenty minutes"
            } else {
                "about twelve minutes"
            };
            announce(format!(
                "Building Linux ({}); {time} on two cores, the first time",
                recipe.name
            ));
            if recipe.is_protected() {
                self.provide_command(project)?;
            }
            let expected = (options_on as f64 * STEPS_PER_OPTION) as u64;
            // Going on after an error shows every access that Coccinelle has missed.
            self.make()
                .args(["--keep-going", "Image", "modules"])
                .run_with_progress(expected, follow_make)
        })
    }

    /// Leaves a copy of the command in the build tree, for Kbuild to run.
    pub(crate) fn provide_command(&self, project: &Project) -> Result<()> {
        let folder = self.objects.join(COMMAND_FOLDER);
        files::remove_folder(&folder)?;
        // Kbuild compares command lines, so a new name makes it compile everything again.
        files::copy(&project.command, &folder.join(xomvisor_cc::revision().to_string()))
    }

    /// Says which options of its base it lacks, and why. Empty if there are none.
    pub fn lost_options(&self) -> Result<String> {
        files::read_text(&self.objects.join(LOST_OPTIONS))
    }

    /// A build tree with its `.config`, on the copy of the source for this `binding`.
    fn configured(binding: Binding, project: &Project, recipe: &Recipe) -> Result<Self> {
        let source = Source::prepare_for(binding, &project.root, &recipe.origin)?;
        let compiler = Command::new(recipe.compiler.program()).arg("--version").read()?;
        let revision =
            if recipe.is_protected() { xomvisor_cc::revision().to_string() } else { String::new() };
        let objects = source.entry().path.join(&recipe.name);
        let mut key = source.key.clone().with(recipe.to_text()).with(compiler).with(revision);
        if recipe.is_protected() {
            for code in xomvisor_approve::SOURCES.iter().chain(xomvisor_approve::FIT_SOURCES) {
                key = key.with(code);
            }
            key = key.with(recipe.module_key(&objects)?);
        }
        if recipe.option(BTF) == Some("y") {
            key = key.with(Command::new("pahole").arg("--version").read()?);
        }
        let kernel = Self { objects, source, compiler: recipe.compiler, key };
        let step = format!("{}.config", recipe.name);
        let options = kernel.source.series()?.names(&project.root)?.options(&recipe.options)?;
        kernel.source.entry().step(&step, &kernel.key, || {
            let make = || kernel.make();
            Configurer { tree: &kernel.tree(), objects: &kernel.objects, make: &make }
                .configure(&recipe.base, &options)
        })?;
        Ok(kernel)
    }

    /// Its configuration.
    pub fn options(&self) -> Result<Options> {
        kconfig::read(&self.objects.join(".config"))
    }

    /// Whether an option is built in.
    pub fn has(&self, option: &str) -> Result<bool> {
        Ok(self.options()?.get(option).is_some_and(|value| value == "y"))
    }

    /// The source tree.
    pub fn tree(&self) -> PathBuf {
        self.source.tree()
    }

    /// Copies `Image` and `vmlinux` to a folder, and links `build` there to the build tree.
    pub fn install(&self, out: &Path) -> Result<()> {
        files::link(&self.objects, &out.join("build"))?;
        output::write(
            &out.join("Image"),
            &files::read(&self.objects.join("arch/arm64/boot/Image"))?,
        )?;
        output::write(&out.join("vmlinux"), &files::read(&self.objects.join("vmlinux"))?)
    }

    /// Puts its own modules below `lib/modules/` of `prefix`.
    pub fn install_modules(&self, prefix: &Path) -> Result<()> {
        packages::ensure(&[packages::MODULES])?;
        let place = format!("INSTALL_MOD_PATH={}", prefix.display());
        self.make().args(["modules_install", "INSTALL_MOD_STRIP=1", &place]).read()?;
        let link = prefix.join("lib/modules").join(self.release()?).join("build");
        Ok(std::fs::remove_file(link)?)
    }

    /// The files of its own modules, relative to the build tree.
    pub fn modules(&self) -> Result<Vec<PathBuf>> {
        if !self.has("CONFIG_MODULES")? {
            return Ok(Vec::new());
        }
        let order = files::read_text(&self.objects.join("modules.order"))?;
        Ok(order.lines().map(|object| Path::new(object).with_extension("ko")).collect())
    }

    /// What `uname -r` says of it.
    pub fn release(&self) -> Result<String> {
        Ok(files::read_text(&self.objects.join("include/config/kernel.release"))?.trim().into())
    }

    /// Builds the out-of-tree modules in `from`, which stays as it is, into `out`. Kbuild approves them
    /// with the kernel's own key.
    pub fn build_modules(&self, from: &Path, out: &Path) -> Result<()> {
        self.build_modules_with(from, out, &[])
    }

    /// The same, with more arguments for `make`.
    pub(crate) fn build_modules_with(
        &self,
        from: &Path,
        out: &Path,
        arguments: &[&str],
    ) -> Result<()> {
        let own_name = from.file_name().unwrap_or_default();
        let name = format!(
            "{}-{}",
            self.objects.file_name().unwrap_or_default().display(),
            own_name.display()
        );
        let home = self.source.entry().path.join(&name);
        // The copy keeps its name, by which Kbuild knows LKDTM.
        let folder = home.join(own_name);
        let key = self
            .key
            .clone()
            .with_folder(from)?
            .with(own_name.as_encoded_bytes())
            .with(arguments.join(" "));
        self.source.entry().step(&name, &key, || {
            announce(format!("Building the modules in {}", from.display()));
            files::remove_folder(&home)?;
            files::copy_all(from, &folder)?;
            self.make()
                .arg(format!("M={}", folder.display()))
                .args(arguments)
                .arg("modules")
                .read()?;
            Ok(())
        })?;
        for file in files::list(&folder)? {
            if file.extension().is_some_and(|extension| extension == "ko") {
                files::copy(&folder.join(&file), &out.join(&file))?;
            }
        }
        Ok(())
    }

    /// `make`, set up for this kernel.
    pub fn make(&self) -> Command {
        let mut command = Command::new("make");
        command.current_dir(self.tree()).args([
            "ARCH=arm64",
            self.compiler.make_argument(),
            &format!("-j{}", process::jobs()),
        ]);
        command.arg(format!("O={}", self.objects.display()));
        command.envs([("KBUILD_BUILD_USER", "xomvisor"), ("KBUILD_BUILD_HOST", "build")]);
        command
    }
}

/// Passes on the warnings of the compiler and of `xomvisor approve`, and returns whether the line is a step.
fn follow_make(line: &str) -> bool {
    if is_warning(line) {
        remark(line);
    }
    is_make_step(line)
}

fn is_warning(line: &str) -> bool {
    line.starts_with("warning: ") || line.starts_with("WARNING: ") || line.contains(": warning: ")
}

/// Whether a line is one of Kbuild's, such as `  CC      init/main.o`.
fn is_make_step(line: &str) -> bool {
    line.strip_prefix("  ")
        .is_some_and(|rest| rest.starts_with(|letter: char| letter.is_ascii_uppercase()))
}
