//! Whether a module was built as its kernel was. Any other module would fail at its first call, or
//! sign with a task's key, which the adversary knows, or sign nothing.

use anyhow::{Context, Result, bail, ensure};
use object::elf;
use xomvisor_abi::manifest::{TERMS_STRICT, Terms};
use xomvisor_support::kernel_file;

use crate::module::Module;

/// The tags of `.modinfo` that hold a [`Build`].
pub(crate) const REVISION_TAG: &str = "xomvisor_revision";
const SCHEME_TAG: &str = "xomvisor_scheme";

/// The word of a scheme in which every indirect branch authenticates.
pub(crate) const SIGNED_BRANCHES: &str = "signed-branches";

const REMEDY: &str = "build it again, against this kernel's tree";

/// How a compiler signs a return address. The wrapper leaves none.
const PACIASP: u32 = 0xd503_233f;
/// How the wrapper signs one with IB: `pacib x30, x16`, `pacibsp` and `pacib1716`.
const SIGNS_WITH_IB: [u32; 3] = [0xdac1_061e, 0xd503_237f, 0xd503_215f];

/// What a kernel and its modules are built with.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Build {
    /// Names the revisions of xomvisor's changes to Linux and of its compiler wrapper.
    pub revision: String,
    /// Says what is signed, and how.
    pub scheme: String,
}

fn padded<const N: usize>(text: &str) -> Result<[u8; N]> {
    let mut bytes = [0; N];
    let room = bytes.get_mut(..text.len()).with_context(|| format!("`{text}` is too long"))?;
    room.copy_from_slice(text.as_bytes());
    Ok(bytes)
}

fn unpadded(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).trim_end_matches('\0').into()
}

impl Build {
    /// As a kernel holds it.
    pub(crate) fn to_terms(&self, is_strict: bool) -> Result<Terms> {
        let flags = if is_strict { TERMS_STRICT } else { 0 };
        Ok(Terms { flags, revision: padded(&self.revision)?, scheme: padded(&self.scheme)? })
    }

    /// The C that puts it in a module.
    pub(crate) fn to_modinfo(&self) -> String {
        let Self { revision, scheme } = self;
        format!(
            "MODULE_INFO({REVISION_TAG}, {revision:?});\nMODULE_INFO({SCHEME_TAG}, {scheme:?});\n"
        )
    }

    fn of(module: &Module) -> Option<Self> {
        Some(Self { revision: module.info(REVISION_TAG)?, scheme: module.info(SCHEME_TAG)? })
    }

    /// Checks that a module says this of itself, and has the marks that the wrapper would then have left.
    fn check(&self, module: &Module, has_mark: impl Fn(&str) -> bool) -> Result<()> {
        let Some(found) = Self::of(module) else {
            bail!("it was built for an unprotected kernel, or by an earlier xomvisor: {REMEDY}");
        };
        ensure!(
            found.revision == self.revision,
            "it was built with `{}`, and the kernel with `{}`: {REMEDY}",
            found.revision.escape_debug(),
            self.revision.escape_debug()
        );
        ensure!(
            found.scheme == self.scheme,
            "it signs as `{}`, and the kernel as `{}`: {REMEDY}",
            found.scheme.escape_debug(),
            self.scheme.escape_debug()
        );
        ensure!(
            has_mark(xomvisor_cc::RETURNS_MARK),
            "it was compiled without `xomvisor cc`, or has lost its .comment section: {REMEDY}"
        );
        let signs_branches = self.scheme.split(' ').any(|word| word == SIGNED_BRANCHES);
        ensure!(
            has_mark(xomvisor_cc::MARK) == signs_branches,
            "its function pointers are not signed as the kernel's are: {REMEDY}"
        );
        Ok(())
    }
}

/// What a kernel asks of a module before it is approved.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Demands {
    /// Whether IA is the kernel's only key.
    pub one_key: bool,
    /// What it was built with. A kernel of descriptor version 2 does not say.
    pub build: Option<Build>,
    /// Whether a module with a finding of the audit is to be refused.
    pub is_strict: bool,
}

impl Demands {
    pub(crate) fn new(one_key: bool, terms: Option<Terms>) -> Result<Self> {
        let Some(Terms { flags, revision, scheme }) = terms else {
            return Ok(Self { one_key, build: None, is_strict: false });
        };
        ensure!(
            flags & !TERMS_STRICT == 0,
            "the kernel asks more of its modules than this xomvisor knows: use a newer one"
        );
        let build = Build { revision: unpadded(&revision), scheme: unpadded(&scheme) };
        Ok(Self { one_key, build: Some(build), is_strict: flags & TERMS_STRICT != 0 })
    }

    /// Says why the module in `file` was not built for this kernel, if it was not.
    pub fn check(&self, file: &[u8]) -> Result<()> {
        let module = Module::parse(file)?;
        let elf = kernel_file::parse_elf(file)?;
        if let Some(build) = &self.build {
            build.check(&module, |mark| kernel_file::has_comment(&elf, mark))?;
        }
        self.check_code(&module)?;
        let keys = |one_key: bool| if one_key { "one key" } else { "three keys" };
        ensure!(
            module.has_one_key() == self.one_key,
            "it was built for {}, and the kernel has {}: {REMEDY}",
            keys(module.has_one_key()),
            keys(self.one_key)
        );
        Ok(())
    }

    /// Looks for an object that was compiled another way. The marks cannot show one, since a module has a
    /// mark if any of its objects has.
    fn check_code(&self, module: &Module) -> Result<()> {
        for (_, section) in module.loaded().filter(|(_, it)| it.flags.contains(elf::SHF_EXECINSTR))
        {
            for (index, word) in section.data.unwrap_or_default().as_chunks().0.iter().enumerate() {
                let word = u32::from_le_bytes(*word);
                let cause = if word == PACIASP {
                    "was compiled without `xomvisor cc`"
                } else if self.one_key && SIGNS_WITH_IB.contains(&word) {
                    "was built for three keys, and the kernel has one key"
                } else {
                    continue;
                };
                let name = section.name.escape_ascii();
                let offset = 4 * index;
                bail!("its code at {name}+{offset:#x} {cause}: {REMEDY}");
            }
        }
        Ok(())
    }
}
