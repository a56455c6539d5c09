//! What the hypervisor and the kernel will say of a module, worked out from its file.

use std::fmt;

use anyhow::Result;
use xomvisor_abi::call::Cause;
use xomvisor_abi::manifest::{Head, Place};
use xomvisor_module_linker::approval::{Trust, explain};

use crate::layout::Layout;
use crate::manifest::{chain, page_digests};
use crate::module::Module;
use crate::{contents, stored};

/// Why a module will not load.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// It has no manifest.
    Unsigned,
    /// As the hypervisor would say.
    Cause(Cause),
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Unsigned => {
                "it is not approved: build it for this kernel, or run xomvisor approve"
            }
            Self::Cause(cause) => explain(*cause),
        })
    }
}

/// The head of a module's manifest, if a kernel with this `trust` accepts the module. With none, the
/// manifest is taken at its word about the key and the kernel. An error means that the file is no module.
pub fn judge(file: &[u8], trust: Option<&Trust>) -> Result<Result<Head, Refusal>> {
    let module = Module::parse(file)?;
    let Some(manifest) = stored(file)? else { return Ok(Err(Refusal::Unsigned)) };
    Ok(judge_manifest(&module, manifest, trust).map_err(Refusal::Cause))
}

fn judge_manifest(module: &Module, manifest: &[u8], trust: Option<&Trust>) -> Result<Head, Cause> {
    let head: Head =
        bytemuck::pod_read_unaligned(manifest.get(..size_of::<Head>()).ok_or(Cause::Damaged)?);
    let own_word = Trust { kernel: head.kernel, keys: vec![head.key], revoked: Vec::new() };
    trust.unwrap_or(&own_word).judge(head, manifest.len() as u64)?;

    let (rest, places) = manifest.split_at(head.places() as usize);
    let (body, digests) = rest[size_of::<Head>()..].split_at(head.body_size as usize);
    let places: Vec<_> =
        places.as_chunks().0.iter().map(|bytes| Place(u32::from_le_bytes(*bytes))).collect();
    let layout = Layout::stored(module, head.sizes, &places).ok_or(Cause::Altered)?;
    let is_intact = contents::digest(module, &layout) == head.contents
        && chain(body).as_flattened() == [&head.body, digests].concat()
        && after_imports(body, head.imports)?.starts_with(&page_digests(&layout.images(module)));
    if is_intact { Ok(head) } else { Err(Cause::Altered) }
}

/// What follows the imports in a body. Each is a byte that says whether it is weak, a name, and a NUL.
fn after_imports(body: &[u8], count: u32) -> Result<&[u8], Cause> {
    let mut rest = body;
    for _ in 0..count {
        let (_is_weak, name) = rest.split_first().ok_or(Cause::Damaged)?;
        let length = name.iter().position(|letter| *letter == 0).ok_or(Cause::Damaged)?;
        rest = &name[length + 1..];
    }
    Ok(rest)
}
