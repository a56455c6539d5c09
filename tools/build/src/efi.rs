//! The PE header that makes a pack an EFI application.
//!
//! The file is its own image in memory, and relocates itself. So it has two sections and nothing else.

/// The alignment of sections, in the file and in memory, and the room for the header.
const PAGE: usize = 4096;
/// Where the hypervisor leaves its mark, its entry point and the end of its code. The header replaces them.
const NOTE: usize = 64;
const MARK: &[u8] = b"XOMVEFI1";

/// `ccmp x18, #0, #13, pl`, which does no harm and starts with "MZ".
const MZ: u32 = 0xfa40_5a4d;
/// Where a DOS header says that the PE header is. An Image header leaves the field free.
const PE_OFFSET: usize = 0x3c;
const ARM64: u16 = 0xaa64;
/// Executable, and without line numbers or debugging information.
const CHARACTERISTICS: u16 = 0x0206;
const PE32_PLUS: u16 = 0x020b;
/// The image's major version. From 1, GRUB offers an initrd by the LoadFile2 protocol.
const TAKES_INITRD: u16 = 1;
const EFI_APPLICATION: u16 = 10;
/// Nothing is both written and executed.
const NX_COMPATIBLE: u16 = 0x0100;
/// The optional header's size without its directories, and their number. A signature goes in the fifth.
const OPTIONAL_SIZE: u16 = 112;
const DIRECTORIES: u16 = 16;
const READ_AND_RUN: u32 = 0x6000_0020;
const READ_AND_WRITE: u32 = 0xc000_0040;

/// The header, as it is built up.
#[derive(Default)]
struct Fields(Vec<u8>);

impl Fields {
    fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.0.extend(bytes);
        self
    }

    fn halves(&mut self, values: &[u16]) -> &mut Self {
        self.0.extend(values.iter().flat_map(|value| value.to_le_bytes()));
        self
    }

    fn words(&mut self, values: &[u32]) -> &mut Self {
        self.0.extend(values.iter().flat_map(|value| value.to_le_bytes()));
        self
    }

    fn zeros(&mut self, size: usize) -> &mut Self {
        self.bytes(&vec![0; size])
    }

    fn section(&mut self, name: &[u8; 8], start: u32, end: u32, flags: u32) -> &mut Self {
        self.bytes(name).words(&[end - start, start, end - start, start, 0, 0, 0, flags])
    }
}

/// Adds the header, and pads the file to whole pages. A pack of a hypervisor that UEFI cannot start stays as
/// it is, and so does one that is too large for a PE file.
pub fn add_header(pack: &mut Vec<u8>) {
    let word = |at: usize| Some(u32::from_le_bytes(*pack.get(at..)?.first_chunk()?));
    let has_mark = pack.get(NOTE..).is_some_and(|note| note.starts_with(MARK));
    let size = u32::try_from(pack.len().next_multiple_of(PAGE)).ok().filter(|_| has_mark);
    let (Some(entry), Some(data), Some(size)) = (word(NOTE + 8), word(NOTE + 12), size) else {
        return;
    };
    let code = PAGE as u32;
    if !(code < data && data < size) {
        return;
    }
    let mut header = Fields::default();
    header.words(&[NOTE as u32]).bytes(b"PE\0\0");
    // The file header: two sections, and no date or symbols.
    header
        .halves(&[ARM64, 2])
        .zeros(12)
        .halves(&[OPTIONAL_SIZE + 8 * DIRECTORIES, CHARACTERISTICS]);
    // The optional header: the sizes of code, data and zeroed data, the entry point, and no preferred address.
    header.halves(&[PE32_PLUS, 0]).words(&[data - code, size - data, 0, entry, code]).zeros(8);
    // Both alignments, the versions, the sizes of the image and the headers, and no checksum.
    header.words(&[code, code]).halves(&[0, 0, TAKES_INITRD, 0, 0, 0]).words(&[0, size, code, 0]);
    // No stack or heap of its own, and empty directories.
    header.halves(&[EFI_APPLICATION, NX_COMPATIBLE]).zeros(36).words(&[DIRECTORIES.into()]);
    header.zeros(8 * usize::from(DIRECTORIES));
    header.section(b".text\0\0\0", code, data, READ_AND_RUN);
    header.section(b".data\0\0\0", data, size, READ_AND_WRITE);

    pack.resize(size as usize, 0);
    pack[..4].copy_from_slice(&MZ.to_le_bytes());
    pack[PE_OFFSET..][..header.0.len()].copy_from_slice(&header.0);
}
