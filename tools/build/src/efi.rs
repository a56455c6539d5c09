//! The PE header that makes a pack an EFI application.
//!
//! The file is its own image in memory, and relocates itself. So it has a section of code, one of data, and
//! the one that shim asks for.

use std::mem::offset_of;
use std::ops::Range;

use object::pe::{
    self, ImageDataDirectory, ImageDosHeader, ImageFileHeader, ImageNtHeaders64,
    ImageOptionalHeader64, ImageSectionHeader,
};

/// The alignment of sections, in the file and in memory, and the room for the header.
const PAGE: u32 = 4096;

/// Where the hypervisor leaves a note for us, just after its Image header. The PE header replaces it.
const NOTE: usize = 64;
/// The note starts with this mark. Then come the offsets of the entry point and of the end of the code.
const MARK: &[u8] = b"XOMVEFI1";
const NOTE_ENTRY: usize = NOTE + 8;
const NOTE_CODE_END: usize = NOTE + 12;

/// `ccmp x18, #0, #13, pl`, which does no harm and starts with "MZ".
const MZ: u32 = 0xfa40_5a4d;
/// Where a DOS header says that the PE header is. An Image header leaves the field free.
const PE_OFFSET: usize = offset_of!(ImageDosHeader, e_lfanew);
/// The image's major version. From 1, GRUB offers an initrd by the LoadFile2 protocol.
const TAKES_INITRD: u16 = 1;

/// The generations by which shim can revoke the file. Raise the second with each release that mends a way round
/// Secure Boot. The first line is the one that shim requires.
const SBAT: &str = concat!(
    "sbat,1,SBAT Version,sbat,1,https://github.com/rhboot/shim/blob/main/SBAT.md\n",
    "xomvisor,1,xomvisor,xomvisor,",
    env!("CARGO_PKG_VERSION"),
    ",-\n",
);

/// They are all empty, but a tool that signs the file needs room for the one that locates a signature.
type Directories = [ImageDataDirectory; pe::IMAGE_NUMBEROF_DIRECTORY_ENTRIES];

/// The parts of a pack. Each offset in the file is also the offset in memory.
struct Layout {
    entry: u32,
    code: Range<u32>,
    data: Range<u32>,
    sbat: Range<u32>,
}

/// Adds the header, pads the file to whole pages, and adds one for shim. A pack of a hypervisor that UEFI cannot start stays as
/// it is, and so does one that is too large for a PE file.
pub fn add_header(pack: &mut Vec<u8>) {
    let Some(layout) = Layout::read(pack) else { return };
    pack.resize(layout.sbat.end as usize, 0);
    put(pack, layout.sbat.start as usize, SBAT.as_bytes());
    put(pack, 0, &MZ.to_le_bytes());
    put(pack, PE_OFFSET, &(NOTE as u32).to_le_bytes());
    put(pack, NOTE, &layout.headers());
}

fn put(pack: &mut [u8], offset: usize, bytes: &[u8]) {
    pack[offset..offset + bytes.len()].copy_from_slice(bytes);
}

impl Layout {
    fn read(pack: &[u8]) -> Option<Self> {
        if !pack.get(NOTE..)?.starts_with(MARK) {
            return None;
        }
        let word = |at: usize| Some(u32::from_le_bytes(*pack.get(at..)?.first_chunk()?));
        let code_end = word(NOTE_CODE_END)?;
        let size = u32::try_from(pack.len().next_multiple_of(PAGE as usize)).ok()?;
        if code_end <= PAGE || code_end >= size {
            return None;
        }
        let sbat = size..size.checked_add(PAGE)?;
        Some(Self { entry: word(NOTE_ENTRY)?, code: PAGE..code_end, data: code_end..size, sbat })
    }

    /// The PE headers, the directories and the table of sections.
    fn headers(&self) -> Vec<u8> {
        let code = pe::IMAGE_SCN_CNT_CODE | pe::IMAGE_SCN_MEM_READ | pe::IMAGE_SCN_MEM_EXECUTE;
        let constant = pe::IMAGE_SCN_CNT_INITIALIZED_DATA | pe::IMAGE_SCN_MEM_READ;
        let mut sbat = section(b".sbat\0\0\0", &self.sbat, constant);
        sbat.virtual_size = (SBAT.len() as u32).into();
        let sections = [
            section(b".text\0\0\0", &self.code, code),
            section(b".data\0\0\0", &self.data, constant | pe::IMAGE_SCN_MEM_WRITE),
            sbat,
        ];
        let headers = ImageNtHeaders64 {
            signature: pe::IMAGE_NT_SIGNATURE.into(),
            file_header: file_header(sections.len() as u16),
            optional_header: self.optional_header(),
        };
        let directories = [0; size_of::<Directories>()];
        [object::bytes_of(&headers), &directories, object::bytes_of_slice(&sections)].concat()
    }

    fn optional_header(&self) -> ImageOptionalHeader64 {
        ImageOptionalHeader64 {
            magic: pe::IMAGE_NT_OPTIONAL_HDR64_MAGIC.into(),
            major_linker_version: 0,
            minor_linker_version: 0,
            size_of_code: (self.code.end - self.code.start).into(),
            size_of_initialized_data: (self.sbat.end - self.data.start).into(),
            size_of_uninitialized_data: 0.into(),
            address_of_entry_point: self.entry.into(),
            base_of_code: self.code.start.into(),
            // It has no preferred address.
            image_base: 0.into(),
            section_alignment: PAGE.into(),
            file_alignment: PAGE.into(),
            major_operating_system_version: 0.into(),
            minor_operating_system_version: 0.into(),
            major_image_version: TAKES_INITRD.into(),
            minor_image_version: 0.into(),
            major_subsystem_version: 0.into(),
            minor_subsystem_version: 0.into(),
            win32_version_value: 0.into(),
            size_of_image: self.sbat.end.into(),
            size_of_headers: PAGE.into(),
            check_sum: 0.into(),
            subsystem: pe::IMAGE_SUBSYSTEM_EFI_APPLICATION.into(),
            // Nothing is both written and executed.
            dll_characteristics: pe::IMAGE_DLLCHARACTERISTICS_NX_COMPAT.into(),
            size_of_stack_reserve: 0.into(),
            size_of_stack_commit: 0.into(),
            size_of_heap_reserve: 0.into(),
            size_of_heap_commit: 0.into(),
            loader_flags: 0.into(),
            number_of_rva_and_sizes: (pe::IMAGE_NUMBEROF_DIRECTORY_ENTRIES as u32).into(),
        }
    }
}

fn file_header(sections: u16) -> ImageFileHeader {
    let optional_size = size_of::<ImageOptionalHeader64>() + size_of::<Directories>();
    let characteristics = pe::IMAGE_FILE_EXECUTABLE_IMAGE
        | pe::IMAGE_FILE_LINE_NUMS_STRIPPED
        | pe::IMAGE_FILE_DEBUG_STRIPPED;
    ImageFileHeader {
        machine: pe::IMAGE_FILE_MACHINE_ARM64.into(),
        number_of_sections: sections.into(),
        time_date_stamp: 0.into(),
        pointer_to_symbol_table: 0.into(),
        number_of_symbols: 0.into(),
        size_of_optional_header: (optional_size as u16).into(),
        characteristics: characteristics.into(),
    }
}

fn section(name: &[u8; 8], place: &Range<u32>, flags: pe::SectionFlags) -> ImageSectionHeader {
    let size = place.end - place.start;
    ImageSectionHeader {
        name: *name,
        virtual_size: size.into(),
        virtual_address: place.start.into(),
        size_of_raw_data: size.into(),
        pointer_to_raw_data: place.start.into(),
        characteristics: flags.into(),
        ..Default::default()
    }
}
