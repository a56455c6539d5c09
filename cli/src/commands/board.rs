//! What `xomvisor check` prints for a board's device tree.

use serde_json::{Value, json};
use xomvisor::check::board::{Board, Device};

pub fn as_lines(name: &str, board: &Board) -> String {
    let model = board.model.as_deref().unwrap_or("this board");
    let verdict = match &board.refusal {
        Some(reason) => format!("does not boot: {reason}"),
        None if board.lacks_memory => {
            format!("boots: {model}, once its boot loader adds the memory")
        }
        None => format!("boots: {model}"),
    };
    let console = board.console.as_ref().map_or("none".into(), Device::to_string);
    let hidden = board.hidden.iter().map(|(device, cause)| format!("hidden: {device}: {cause}"));
    let warnings = board.warnings.iter().map(|warning| format!("warning: {warning}"));
    let advice = board.advice.iter().map(|advice| format!("advice: {advice}"));
    let lines = [verdict, format!("console: {console}")].into_iter();
    lines.chain(hidden).chain(warnings).chain(advice).map(|it| format!("{name}: {it}\n")).collect()
}

pub fn as_json(board: &Board) -> Value {
    let device = |it: &Device| json!({ "path": it.path, "compatible": it.model });
    let hidden = board
        .hidden
        .iter()
        .map(|(it, cause)| json!({ "device": device(it), "reason": cause.to_string() }));
    json!({
        "model": board.model,
        "boots": board.refusal.is_none(),
        "refusal": board.refusal,
        "lacks_memory": board.lacks_memory,
        "console": board.console.as_ref().map(device),
        "hidden": hidden.collect::<Value>(),
        "warnings": board.warnings,
        "advice": board.advice,
    })
}
