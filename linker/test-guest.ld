/* The bare-metal test guest, laid out like a protected kernel. One table of pages maps all of it. */
ENTRY(image_start)

SECTIONS
{
	. = 0xffff800000000000;
	.head : { KEEP(*(.head)) }

	.text : ALIGN(4K) {
		text_start = .;
		KEEP(*(.stubs))
		*(.text .text.*)
		KEEP(*(.setter))
		. = ALIGN(4K);
		text_end = .;
	}

	.rodata : {
		rodata_start = .;
		KEEP(*(.pages))
		KEEP(*(.rodata))
		*(.rodata.* .got)
		. = ALIGN(8);
		jump_table = .;
		KEEP(*(.jump_table))
		jump_table_end = .;
		sites = .;
		KEEP(*(.sites))
		sites_end = .;
		. = ALIGN(4K);
		idmap_start = .;
		KEEP(*(.idmap))
		idmap_end = .;
		. = ALIGN(4K);
		rodata_end = .;
	}

	.init : {
		init_start = .;
		KEEP(*(.init))
		init_end = .;
	}

	/* In the file, so that nothing needs zeroing. */
	.data : ALIGN(4K) {
		KEEP(*(.data.pages))
		*(.data .data.* .bss .bss.*)
		. = ALIGN(4K);
		image_end = .;
	}
	ASSERT(image_end - image_start <= 1M, "tests use the second half of the table")

	/DISCARD/ : { *(.eh_frame .eh_frame_hdr) }
}
