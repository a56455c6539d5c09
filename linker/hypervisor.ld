/* xomvisor.bin. It is linked at zero and relocates itself to wherever it is loaded. */
ENTRY(__start)

SECTIONS
{
	. = 0;
	.head : {
		KEEP(*(.head))
	}

	/*
	 * The code that only boot runs. It is unmapped, with the header, before the guest starts.
	 *
	 * Each function has a section that is named after it. With Rust's v0 mangling, the name holds each
	 * module and crate that the function or its type arguments come from, each after its length.
	 * `cargo xtask audit` checks that no resident code refers to anything here.
	 */
	.boot : ALIGN(4K) {
		KEEP(*(.size_note))
		*(.boot)
		*(.text.*hypervisor4boot* .text.*_4boot*)
		*(.text.*_21xomvisor_guest_loader?*)
		*(.text.*_3fdt?* .text.*_4acpi?*)
		*(.text.*_11miniz_oxide?* .text.*_6adler2?* .text.*_9crc32fast?*)
		*(.text.*_4uefi?* .text.*_8uefi_raw?* .text.*_5uguid?* .text.*_4ucs2?*)
		*(.text.*_4hkdf?* .text.*_4hmac?* .text.*_4sha26sha256*)
	}

	.text : ALIGN(4K) {
		__resident = .;
		*(.text .text.*)
	}

	/* Relocated before the MMU is on, and read-only after. */
	.rodata : ALIGN(4K) {
		__constants = .;
		*(.rodata .rodata.* .data.rel.ro .data.rel.ro.* .got)
	}
	.rela.dyn : ALIGN(8) {
		__relocations = .;
		*(.rela .rela.*)
		__relocations_end = .;
	}

	.data : ALIGN(4K) {
		__variables = .;
		*(.data .data.*)
		. = ALIGN(16);
	}
	.bss (NOLOAD) : ALIGN(16) {
		__zeroed = .;
		*(.bss .bss.*)
		. = ALIGN(4K);
	}
	.stacks (NOLOAD) : {
		__stacks = .;
		KEEP(*(.stacks))
	}

	/* The end suits a guest with 64 KiB pages, which must leave all of this alone. */
	.pool (NOLOAD) : {
		__pool = .;
		. = ALIGN(. + 1280K, 64K);
		__end = .;
	}
	ASSERT(ADDR(.boot) == 4K, "`xomvisor pack` looks for the size's note there")
	ASSERT(__end <= 2M, "the header's load offset assumes at most 2 MiB")

	/DISCARD/ : { *(.dynamic .dynsym .dynstr .gnu.hash .hash .eh_frame .eh_frame_hdr .interp) }
}
