import assert from "node:assert/strict";
import { after, before, describe, it } from "node:test";
import { CORP, KRB5_CONF, Lab, smbConf } from "../lab/index.js";
import { block, group, user } from "../unit/idmap/rig.js";
import { ACCOUNTS, backendContract } from "./idmap/contract.js";
import { remoteRigs } from "./idmap/remote.js";
import { CA_FILE, MEMBER_DN, SECRET, Slapd } from "./idmap/slapd.js";
import { provideIds, subjects } from "./idmap/subjects.js";

let lab, ours, stock, slapd, openRemote;

const SUBJECTS = subjects(() => slapd);
const open = (config, options) => openRemote(config, { secret: SECRET, ...options });

before(async () => {
  lab = await Lab.start();
  [ours, stock, slapd] = await Promise.all([
    lab.sidbridge("ours", { smbConf: smbConf(), upTo: "install" }),
    lab.winbind("stock", { upTo: "join" }),
    lab.host("ids1").then((host) => Slapd.create(host, "writer")),
  ]);
  await Promise.all([slapd.introduceTo(ours), slapd.introduceTo(stock), provideIds(lab, slapd, [ours, stock])]);
  openRemote = await remoteRigs(ours);
});

after(() => lab?.stop());

describe("the contract of a back end", () => {
  for (const [title, subject] of Object.entries(SUBJECTS)) backendContract(title, subject, { open, host: () => ours });
});
