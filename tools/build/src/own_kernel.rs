//! A protected kernel from a user's source and configuration.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use xomvisor_approve::KEY_OPTION;

use crate::configure::LOST_OPTIONS;
use crate::debian_config::Flavour;
use crate::host::cache::Key;
use crate::host::{files, output, packages, remark};
use crate::kconfig::{self, Base};
use crate::kernel::{self, Compiler, Kernel, Recipe};
use crate::members::Binding;
use crate::source::{Origin, Source};
use crate::{Project, distro, kernel_package};

const LACKS_BRANCHES: &str = "note: this kernel does not authenticate its indirect branches, and signs \
    only some of the listed pointers. That takes Clang, and what CONFIG_XOMVISOR_BRANCHES depends on";

/// What the user has asked for.
#[derive(Clone, Debug, Default)]
pub struct Request {
    /// A source tree or a tar archive of one, in place of Debian's.
    pub source: Option<PathBuf>,
    /// A whole configuration, a target of Linux's makefile, `debian` or `debian-cloud`, in place of the
    /// small configuration.
    pub base: Option<PathBuf>,
    /// Files, or names in `linux/config/`, to apply last.
    pub fragments: Vec<PathBuf>,
    /// The compiler.
    pub compiler: Compiler,
    /// The output folder.
    pub out: PathBuf,
}

impl Request {
    /// Checks every input, installs what the build needs, and fills the output folder.
    pub fn build(&self, project: &Project) -> Result<()> {
        self.build_with_key(project, None)
    }

    /// The same, with the user's own key for modules in place of the build tree's.
    pub fn build_with_key(&self, project: &Project, module_key: Option<&Path>) -> Result<()> {
        self.build_kernel(project, module_key)?;
        Ok(())
    }

    /// The same, and returns a Debian package that it has put there too. Without a base, the kernel
    /// has what a distribution needs.
    pub fn build_package(&self, project: &Project, module_key: Option<&Path>) -> Result<PathBuf> {
        let kernel = self.for_package(project).build_kernel(project, module_key)?;
        kernel_package::write_image(&kernel, Vec::new(), &self.out)
    }

    /// The request for a kernel that is to be packaged.
    pub fn for_package(&self, project: &Project) -> Self {
        let mut request = self.clone();
        if self.base.is_none() {
            request.fragments.insert(0, project.fragment(distro::FRAGMENT));
        }
        request
    }

    /// As [`Self::build_with_key`], and returns the kernel.
    pub fn build_kernel(&self, project: &Project, module_key: Option<&Path>) -> Result<Kernel> {
        let (kernel, recipe) = self.configured(project, module_key)?;
        kernel.compile(project, &recipe)?;
        kernel.install(&self.out)?;
        Ok(kernel)
    }

    /// Builds nothing, and gives the output folder only the link to the build tree, which has `.config`.
    pub fn configure(&self, project: &Project, module_key: Option<&Path>) -> Result<()> {
        let (kernel, _) = self.configured(project, module_key)?;
        kernel.provide_command(project)?;
        files::link(&kernel.objects, &self.out.join("build"))
    }

    fn configured(&self, project: &Project, module_key: Option<&Path>) -> Result<(Kernel, Recipe)> {
        let recipe = self.recipe(project, module_key)?;
        let mut needs = vec![packages::KERNEL];
        if recipe.origin == Origin::Debian {
            needs.push(packages::KERNEL_SOURCE);
        }
        if recipe.base != Base::Nothing {
            needs.push(packages::LARGE_KERNEL);
        }
        needs.push(match self.compiler {
            Compiler::Clang => packages::CLANG,
            Compiler::Gcc => packages::CROSS_GCC,
        });
        packages::ensure(&needs)?;
        files::make_folder(&self.out)?;
        let kernel = Kernel::configure(project, &recipe)?;
        let lost = kernel.lost_options()?;
        if recipe.base != Base::Nothing {
            output::write(&self.out.join(LOST_OPTIONS), lost.as_bytes())?;
        }
        if !lost.is_empty() {
            remark(lost);
        }
        if !kernel.has(kernel::BRANCHES)? {
            remark(format_args!("{LACKS_BRANCHES}"));
        }
        Ok((kernel, recipe))
    }

    fn base(&self, project: &Project, origin: &Origin) -> Result<Base> {
        let Some(name) = &self.base else { return Ok(Base::Nothing) };
        let Some(flavour) = Flavour::named(name) else { return Base::parse(name) };
        let series = Source::unchanged(Binding::Compiler, &project.root, origin)?.series()?;
        let mut options = kconfig::read(&flavour.fetch(series)?)?;
        options.insert("CONFIG_LOCALVERSION".into(), format!("\"{}\"", flavour.local_version));
        Ok(Base::File(options))
    }

    fn recipe(&self, project: &Project, module_key: Option<&Path>) -> Result<Recipe> {
        let out = std::path::absolute(&self.out)?;
        let origin = match &self.source {
            Some(path) => Origin::folder(path)?,
            None => Origin::Debian,
        };
        if let Origin::Folder(tree) = &origin {
            let existing = out.ancestors().find_map(|folder| folder.canonicalize().ok());
            ensure!(
                existing.is_none_or(|folder| !folder.starts_with(tree)),
                "{} is inside the source tree, which is never changed: give --out another folder",
                out.display()
            );
        }
        let base = self.base(project, &origin)?;
        let fragments = if base == Base::Nothing { kernel::DEFAULT } else { &["protected"] };
        let mut recipe = Recipe { origin, base, ..Recipe::named(project, fragments)? };
        for fragment in &self.fragments {
            recipe.options.extend(kconfig::read(&locate(project, fragment))?);
        }
        ensure!(recipe.is_protected(), "a fragment turns CONFIG_XOMVISOR off: remove that line");
        if let Some(file) = module_key {
            recipe.options.insert(KEY_OPTION.into(), key_option(file)?);
        }
        let distro = Recipe::named(project, distro::FRAGMENTS)?;
        if recipe.base == distro.base && recipe.options == distro.options {
            recipe.name = distro.name;
        } else if self.base.is_some() || !self.fragments.is_empty() || module_key.is_some() {
            // Each output folder has a build tree of its own, which its modules depend on.
            let folder = Key::default().with(out.as_os_str().as_encoded_bytes());
            recipe.name = format!("own-{folder}");
        }
        Ok(recipe.compiled_by(self.compiler))
    }
}

/// The option's value for a key that stays where it is, so that no copy of it is left in the cache.
fn key_option(file: &Path) -> Result<String> {
    xomvisor_approve::Key::read_public(file)?;
    if let Ok(path) = file.canonicalize()
        && path.is_file()
        && let Some(name) = path.to_str()
        && !name.contains(['"', '\\', '$', '#', '\n'])
    {
        return Ok(format!("\"{name}\""));
    }
    bail!(
        "Kconfig cannot name {}: use a plain file, with no quote, $ or # in its path",
        file.display()
    )
}

/// A file of the user's, or else the project's fragment of that name.
fn locate(project: &Project, fragment: &Path) -> PathBuf {
    let own = project.fragment(fragment);
    if !fragment.exists() && own.exists() { own } else { fragment.to_owned() }
}
