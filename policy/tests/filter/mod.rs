//! The verifier's first, quick look at a block. It is private, so `src/verify.rs` includes this file.

use super::{Block, harmless_size, is_suspect};

const READ_KEY: u32 = 0xd538_2140;
const FILLERS: [u32; 4] = [0, u32::MAX, 0x0000_ffff, 0xd503_201f];

fn block(filler: u32, place: usize, word: u32) -> Block {
    let mut words = [filler; 16];
    words[place] = word;
    bytemuck::cast(words.map(u32::to_le))
}

#[test]
fn a_block_is_suspect_exactly_if_a_word_has_the_pattern() {
    for filler in FILLERS {
        for place in 0..16 {
            let flips =
                (0..32).filter(|bit| is_suspect(&block(filler, place, READ_KEY ^ 1 << bit)));
            assert!(flips.eq((0..22).chain([31])), "{filler:#x} {place}");
        }
    }
}

#[test]
fn harmless_blocks_are_skipped_up_to_the_first_guarded_instruction() {
    let blocks = [block(0, 0, 0), block(0, 3, 0xd538_4100), block(0, 15, READ_KEY), block(0, 0, 0)];
    let code = bytemuck::bytes_of(&blocks);
    assert_eq!([code, &code[192..], &code[4..]].map(harmless_size), [128, 64, 0]);
}

#[test]
fn only_an_op0_of_zero_clears_a_system_instruction_of_suspicion() {
    let with_op0 = |op0: u32| is_suspect(&block(0, 7, 0xd500_0000 | op0 << 19));
    assert_eq!([0, 1, 2, 3].map(with_op0), [false, true, true, true]);
}
