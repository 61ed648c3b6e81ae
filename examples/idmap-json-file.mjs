// An id back end that reads a JSON file such as
//
//   { "S-1-5-21-1-2-3-1103": { "type": "uid", "id": 20001 } }
//
// To use it:
//
//   idmap config CORP : backend = module
//   idmap config CORP : module = /etc/sidbridge/idmap-json-file.mjs
//   idmap config CORP : range = 20000-29999
//   idmap config CORP : file = /etc/sidbridge/ids.json
//
// It checks nothing: sidbridge refuses an id that is out of range, reserved, local or another SID's.
import { readFile } from "node:fs/promises";

const answer = (value) => (value === undefined ? { kind: "absent" } : { kind: "found", value });

export default function create(context) {
  const file = context.option("file");
  if (file === undefined) throw new Error(`set idmap config ${context.block} : file`);

  // A file that cannot be read makes this throw, which means "unavailable". It must never mean "absent".
  const read = async () => JSON.parse(await readFile(file, "utf8"));

  return {
    async sidsToIds(requests) {
      const table = await read();
      return requests.map(({ sid }) => answer(table[sid]));
    },
    async idsToSids(ids) {
      const rows = Object.entries(await read());
      return ids.map(({ type, id }) =>
        answer(rows.find(([, row]) => row.id === id && (row.type === type || row.type === "both"))?.[0]),
      );
    },
  };
}
