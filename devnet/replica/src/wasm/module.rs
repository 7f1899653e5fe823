//! Checks a canister module against the IC's rules, and rewrites it so that its state can live outside wasmtime.

use super::{PAGE, engine, heap, ic0::Host};
use crate::{reject::Reject, subnet::MIB};
use std::{
    borrow::Cow,
    collections::{BTreeMap, BTreeSet},
    io::Read,
};
use wasm_encoder::{DataSection, ExportKind, ExportSection, RawSection, SectionId};
use wasmparser::{BinaryReaderError, DataKind, Encoding, Operator, Parser, Payload, TypeRef};
use wasmtime::{Engine, ExternType, InstancePre};

const MAX_MODULE: usize = 100 * MIB;
const MAX_CODE: usize = 10 * MIB;
const MAX_FUNCTIONS: usize = 50_000;
const MAX_GLOBALS: usize = 1_000;
const MAX_METHODS: usize = 1_000;
const MAX_METHOD_NAME_BYTES: usize = 20_000;
const MAX_METADATA_SECTIONS: usize = 16;
const MAX_METADATA_BYTES: usize = MIB;

const METHOD_PREFIXES: [&str; 3] = ["canister_update ", "canister_query ", "canister_composite_query "];
const HOOKS: [&str; 7] = [
    "canister_init",
    "canister_pre_upgrade",
    "canister_post_upgrade",
    "canister_inspect_message",
    "canister_heartbeat",
    "canister_global_timer",
    "canister_on_low_wasm_memory",
];

// Exports that the rewrite adds. A module may not use such names itself.
pub(super) const START: &str = "canister_start";
pub(super) const TABLE: &str = "canister_table";
const GLOBAL: &str = "canister_global ";

pub struct Module {
    /// Of the bytes as installed, compressed or not.
    pub hash: [u8; 32],
    pub len: usize,
    pub layout: Layout,
    pub(super) linked: InstancePre<Host>,
}

/// What the replica needs to know of a module besides its code.
#[derive(Default)]
pub struct Layout {
    pub wasm64: bool,
    /// The `icp:` custom sections by name.
    pub metadata: BTreeMap<String, Metadata>,
    pub(super) initial_heap: usize,
    pub(super) data: Vec<(u64, Vec<u8>)>,
    /// The names under which the mutable globals are exported.
    pub(super) globals: Vec<String>,
    entry_points: BTreeSet<String>,
}

pub struct Metadata {
    pub public: bool,
    pub bytes: Vec<u8>,
}

impl From<BinaryReaderError> for Reject {
    fn from(error: BinaryReaderError) -> Self {
        Self::invalid_wasm(format!("Failed to decode wasm module: {error}"))
    }
}

impl Module {
    pub(super) fn new(
        installed: &[u8],
        hash: [u8; 32],
        compile: impl FnOnce(&Engine, &[u8]) -> wasmtime::Result<wasmtime::Module>,
    ) -> Result<Self, Reject> {
        let (layout, wasm) = rewrite(&decompress(installed)?)?;
        let linker = engine::linker(layout.wasm64)?;
        let compiled = compile(linker.engine(), &wasm)
            .map_err(|error| Reject::invalid_wasm(format!("Wasmtime failed to validate wasm module: {error:#}")))?;
        for name in &layout.entry_points {
            if !matches!(compiled.get_export(name), Some(ExternType::Func(f)) if f.params().len() + f.results().len() == 0)
            {
                return Err(Reject::invalid_wasm(format!(
                    "Wasm module has an invalid function signature. '{name}' must be a function of type () -> ()."
                )));
            }
        }
        let linked = linker.instantiate_pre(&compiled).map_err(|error| invalid("import", format!("{error:#}")))?;
        Ok(Self { hash, len: installed.len(), layout, linked })
    }

    pub fn exports(&self, entry_point: &str) -> bool {
        self.layout.entry_points.contains(entry_point)
    }

    pub fn global_bytes(&self) -> u64 {
        8 * self.layout.globals.len() as u64
    }

    pub fn metadata_bytes(&self) -> u64 {
        self.layout.metadata_bytes() as u64
    }
}

fn invalid(section: &str, problem: impl AsRef<str>) -> Reject {
    Reject::invalid_wasm(format!("Wasm module has an invalid {section} section. {}", problem.as_ref()))
}

fn at_most(limit: usize, count: usize, what: &str) -> Result<(), Reject> {
    if count > limit {
        return Err(Reject::invalid_wasm(format!(
            "Wasm module has {count} {what}, which exceeds the maximum number allowed {limit}."
        )));
    }
    Ok(())
}

fn decompress(installed: &[u8]) -> Result<Cow<'_, [u8]>, Reject> {
    let mut wasm = Cow::Borrowed(installed);
    if installed.starts_with(b"\x1f\x8b\x08") {
        let mut plain = vec![];
        flate2::read::GzDecoder::new(installed).take(MAX_MODULE as u64 + 1).read_to_end(&mut plain).map_err(
            |error| Reject::invalid_wasm(format!("Failed to decode wasm module: failed to decompress it: {error}")),
        )?;
        wasm = plain.into();
    }
    at_most(MAX_MODULE, wasm.len(), "bytes or more")?;
    if !wasm.starts_with(b"\0asm") {
        return Err(Reject::invalid_wasm("Failed to decode wasm module: unsupported canister module format"));
    }
    Ok(wasm)
}

/// Each message gets a new instance over the old heap. So instantiating must neither run the start function nor write
/// the data segments, and the table and the mutable globals must be within reach.
fn rewrite(wasm: &[u8]) -> Result<(Layout, Vec<u8>), Reject> {
    let mut layout = Layout::default();
    let mut exports = ExportSection::new();
    let mut data = DataSection::new();
    let mut sections = vec![];
    for payload in Parser::new(0).parse_all(wasm) {
        let payload = payload?;
        sections.extend(payload.as_section());
        layout.read(payload, &mut exports, &mut data)?;
    }
    layout.check_methods()?;

    let mut rewritten = wasm_encoder::Module::new();
    let mut exports = Some(exports);
    for (id, range) in sections {
        if id >= SectionId::Export as u8
            && let Some(exports) = exports.take()
        {
            rewritten.section(&exports);
        }
        if id == SectionId::Data as u8 {
            rewritten.section(&data);
        } else if ![SectionId::Custom as u8, SectionId::Export as u8, SectionId::Start as u8].contains(&id) {
            rewritten.section(&RawSection { id, data: &wasm[range] });
        }
    }
    if let Some(exports) = exports {
        rewritten.section(&exports);
    }
    Ok((layout, rewritten.finish()))
}

impl Layout {
    fn read(&mut self, payload: Payload, exports: &mut ExportSection, data: &mut DataSection) -> Result<(), Reject> {
        match payload {
            Payload::Version { encoding: Encoding::Component, .. } => {
                return Err(Reject::invalid_wasm("a component is not a canister module"));
            }
            Payload::ImportSection(imports) => {
                for import in imports.into_imports() {
                    let import = import?;
                    if import.module != "ic0" || !matches!(import.ty, TypeRef::Func(_)) {
                        let name = format!("'{}' from '{}'", import.name, import.module);
                        return Err(invalid(
                            "import",
                            format!("Module imports {name}, which is no function of 'ic0'."),
                        ));
                    }
                }
            }
            Payload::FunctionSection(functions) => at_most(MAX_FUNCTIONS, functions.count() as usize, "functions")?,
            Payload::TableSection(tables) if tables.count() > 0 => {
                exports.export(TABLE, ExportKind::Table, 0);
            }
            Payload::MemorySection(memories) => {
                for memory in memories {
                    let memory = memory?;
                    at_most(heap::CAPACITY / PAGE, memory.initial as usize, "pages of memory")?;
                    (self.wasm64, self.initial_heap) = (memory.memory64, memory.initial as usize * PAGE);
                }
            }
            Payload::GlobalSection(globals) => {
                at_most(MAX_GLOBALS, globals.count() as usize, "globals")?;
                for (index, global) in (0..).zip(globals) {
                    let ty = global?.ty;
                    if ty.content_type.is_reference_type() {
                        return Err(invalid("global", "A global may not hold a reference."));
                    }
                    if ty.mutable {
                        let name = format!("{GLOBAL}{index}");
                        exports.export(&name, ExportKind::Global, index);
                        self.globals.push(name);
                    }
                }
            }
            Payload::ExportSection(section) => {
                for export in section {
                    let export = export?;
                    self.add_export(export.name)?;
                    exports.export(export.name, export.kind.into(), export.index);
                }
            }
            Payload::StartSection { func, .. } => {
                exports.export(START, ExportKind::Func, func);
                self.entry_points.insert(START.into());
            }
            Payload::CodeSectionStart { size, .. } => at_most(MAX_CODE, size as usize, "bytes of code")?,
            Payload::DataSection(segments) => {
                for segment in segments {
                    let segment = segment?;
                    let DataKind::Active { offset_expr, .. } = segment.kind else {
                        data.passive(segment.data.to_vec());
                        continue;
                    };
                    let offset = match offset_expr.get_operators_reader().read()? {
                        Operator::I32Const { value } if !self.wasm64 => u64::from(value as u32),
                        Operator::I64Const { value } if self.wasm64 => value as u64,
                        _ => return Err(invalid("data", "A segment's offset must be a constant address.")),
                    };
                    if offset.saturating_add(segment.data.len() as u64) > self.initial_heap as u64 {
                        return Err(invalid("data", "A segment lies outside the initial memory."));
                    }
                    self.data.push((offset, segment.data.to_vec()));
                    // To the code, a segment that has been written is an empty one.
                    data.passive([]);
                }
            }
            Payload::CustomSection(section) => self.add_metadata(section.name(), section.data())?,
            _ => {}
        }
        Ok(())
    }

    fn add_export(&mut self, name: &str) -> Result<(), Reject> {
        if HOOKS.contains(&name) || METHOD_PREFIXES.iter().any(|prefix| name.starts_with(prefix)) {
            self.entry_points.insert(name.into());
        } else if name.starts_with("canister_") {
            return Err(invalid("export", format!("Exporting reserved function '{name}' is not allowed.")));
        }
        Ok(())
    }

    fn check_methods(&self) -> Result<(), Reject> {
        let mut methods = BTreeSet::new();
        for export in &self.entry_points {
            if let Some(method) = METHOD_PREFIXES.iter().find_map(|prefix| export.strip_prefix(prefix))
                && !methods.insert(method)
            {
                return Err(invalid("export", format!("Duplicate function '{method}' exported multiple times.")));
            }
        }
        at_most(MAX_METHODS, methods.len(), "exported methods")?;
        at_most(MAX_METHOD_NAME_BYTES, methods.iter().map(|method| method.len()).sum(), "bytes of method names")
    }

    fn add_metadata(&mut self, section: &str, bytes: &[u8]) -> Result<(), Reject> {
        let (public, name) = match section.strip_prefix("icp:").map(|rest| rest.split_once(' ')) {
            None => return Ok(()),
            Some(Some(("public", name))) => (true, name),
            Some(Some(("private", name))) => (false, name),
            Some(_) => return Err(invalid("custom", format!("'{section}' is neither icp:public nor icp:private."))),
        };
        if self.metadata.insert(name.into(), Metadata { public, bytes: bytes.to_vec() }).is_some() {
            return Err(invalid("custom", format!("The name '{name}' is used twice.")));
        }
        at_most(MAX_METADATA_SECTIONS, self.metadata.len(), "custom sections")?;
        at_most(MAX_METADATA_BYTES, self.metadata_bytes(), "bytes of custom sections")
    }

    fn metadata_bytes(&self) -> usize {
        self.metadata.iter().map(|(name, section)| name.len() + section.bytes.len()).sum()
    }
}
