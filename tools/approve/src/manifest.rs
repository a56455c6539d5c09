//! A manifest, and its bytes.

use anyhow::Result;
use bytemuck::Zeroable;
use xomvisor_abi::PAGE_SIZE;
use xomvisor_abi::manifest::{
    self, AREAS, BLOCK, Bytes32, Head, Patch, Place, SEALED_AREAS, Table,
};
use xomvisor_module_linker::approval::digest;

use crate::linker::Linker;
use crate::module::Module;
use crate::relocations::FIXUPS;
use crate::{Key, Signer, contents};

/// All that a manifest says of a module.
#[derive(Clone, Debug, Default)]
pub struct Manifest {
    /// The sealed areas before they are linked, in whole pages.
    pub images: [Vec<u8>; SEALED_AREAS],
    /// The sizes of the other areas.
    pub writable: [u32; AREAS - SEALED_AREAS],
    /// Its exports.
    pub exports: Table,
    /// Its exception table.
    pub fixups: Table,
    /// The name of each import, and whether it is weak.
    pub imports: Vec<(Vec<u8>, bool)>,
    /// The changes to the sealed areas, in order.
    pub patches: Vec<Patch>,
    /// The pointers to sign.
    pub pointers: Vec<Patch>,
    /// The place of each section that is loaded.
    pub places: Vec<Place>,
    /// The digest of what is not sealed.
    pub contents: Bytes32,
}

/// The digest of each page of the sealed areas, in order.
pub fn page_digests(images: &[Vec<u8>]) -> Vec<u8> {
    images
        .iter()
        .flat_map(|image| image.chunks(PAGE_SIZE as usize))
        .flat_map(|page| digest(&[page]))
        .collect()
}

/// The digest of each block of a body with all that follows it, and then zeros.
pub fn chain(body: &[u8]) -> Vec<Bytes32> {
    let mut digests = vec![Bytes32::default()];
    for block in body.chunks(BLOCK).rev() {
        digests.push(digest(&[block, &digests[digests.len() - 1]]));
    }
    digests.reverse();
    digests
}

impl Manifest {
    /// The manifest of the module in `file`.
    pub fn of(file: &[u8]) -> Result<Self> {
        let module = Module::parse(file)?;
        let mut linker = Linker::new(&module)?;
        linker.relocate()?;
        linker.apply_alternatives()?;
        linker.sort_fixups()?;
        linker.list_jumps()?;
        linker.sign_statics()?;

        let Linker { layout, imports, patches, pointers, .. } = linker;
        Ok(Self {
            images: layout.images(&module),
            writable: std::array::from_fn(|area| layout.sizes[SEALED_AREAS + area]),
            exports: layout.exports(&module)?,
            fixups: layout.table(&module, &[FIXUPS])?,
            imports,
            patches,
            pointers,
            places: module.loaded().map(|(index, _)| layout.places[index]).collect(),
            contents: contents::digest(&module, &layout),
        })
    }

    fn body(&self) -> Vec<u8> {
        let mut body = Vec::new();
        for (name, is_weak) in &self.imports {
            body.push(u8::from(*is_weak));
            body.extend(name);
            body.push(0);
        }
        body.extend(page_digests(&self.images));
        body.extend(bytemuck::cast_slice(&self.patches));
        body.extend(bytemuck::cast_slice(&self.pointers));
        body
    }

    /// Its bytes, as `key` approves them for the kernel that `kernel` stands for.
    pub fn sign(&self, key: &Key, kernel: Bytes32) -> Vec<u8> {
        assemble(self.head(kernel), self.body(), &self.places, key)
    }

    /// The same, by a key that may be held elsewhere.
    pub fn sign_by(&self, signer: &Signer, kernel: Bytes32) -> Result<Vec<u8>> {
        let (mut head, rest) =
            complete(self.head(kernel), self.body(), &self.places, signer.public());
        head.signature = signer.sign(head.signed())?;
        Ok([bytemuck::bytes_of(&head), &rest].concat())
    }

    fn head(&self, kernel: Bytes32) -> Head {
        let size = |area: usize| match self.images.get(area) {
            Some(image) => image.len() as u32,
            None => self.writable[area - SEALED_AREAS],
        };
        Head {
            magic: manifest::MAGIC,
            version: manifest::VERSION,
            kernel,
            sizes: std::array::from_fn(size),
            exports: self.exports,
            fixups: self.fixups,
            imports: self.imports.len() as u32,
            patches: self.patches.len() as u32,
            pointers: self.pointers.len() as u32,
            contents: self.contents,
            ..Head::zeroed()
        }
    }
}

/// The bytes of a manifest with these parts. What the head says of the body, the places and the key is filled in.
pub fn assemble(head: Head, body: Vec<u8>, places: &[Place], key: &Key) -> Vec<u8> {
    let (mut head, rest) = complete(head, body, places, key.public());
    head.signature = key.sign(head.signed());
    [bytemuck::bytes_of(&head), &rest].concat()
}

/// The head but for its signature, and all that follows it.
fn complete(head: Head, mut body: Vec<u8>, places: &[Place], key: Bytes32) -> (Head, Vec<u8>) {
    body.resize(body.len().next_multiple_of(8), 0);
    let chain = chain(&body);
    let head = Head {
        body_size: body.len() as u32,
        key,
        sections: places.len() as u32,
        body: chain[0],
        ..head
    };
    (head, [&body, chain[1..].as_flattened(), bytemuck::cast_slice(places)].concat())
}
