// npm run demo [-- --shell]: a throwaway domain and a member, which vanish when this script ends.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { parseArgs } from "node:util";
import { type Host, Lab, login, PASSWORD } from "../test/lab/index.js";
import { hostCommand } from "../test/lab/process.js";

// A terminal of its own gives the shell job control: the present one belongs to processes that the host cannot see.
const SHELL = process.stdin.isTTY ? ["script", "--quiet", "--command", "bash", "/dev/null"] : ["bash"];

const { values } = parseArgs({
  options: { shell: { type: "boolean" }, dc2: { type: "boolean" }, partner: { type: "boolean" } },
});

async function show(host: Host, line: string, stdin?: string): Promise<void> {
  console.log(`\n${host.name}# ${line}`);
  console.log(await host.ok(`${line} 2>&1`, { stdin }));
}

async function showLogin(host: Host, what: string, password: string, expected: boolean): Promise<void> {
  const { ok, code } = await login(host, "alice@corp.test", password, { service: "login" });
  console.log(`\nPAM login of alice@corp.test with ${what}: ${ok ? "accepted" : "refused"} (${code})`);
  if (ok !== expected) throw new Error(`the login should have been ${expected ? "accepted" : "refused"}`);
}

console.log("Starting a Samba Active Directory controller for corp.test, in namespaces of its own");
const lab = await Lab.start({ dc2: values.dc2, partner: values.partner });
try {
  const member = await lab.sidbridge("member", { samba: false, upTo: "boot" });
  await show(member, "sidbridge join corp.test -U Administrator", `${PASSWORD}\n`);
  if (values.dc2) await lab.replicate();
  await show(member, "sidbridge install");
  console.log(`\n${member.name}# sidbridge serve &`);
  await member.serve();

  await show(member, "getent passwd alice@corp.test");
  await show(member, "getent group 'CORP\\engineers'");
  await show(member, "id 'CORP\\alice'");
  await show(member, "sidbridge wbinfo -t");
  await show(member, "sidbridge wbinfo -n 'CORP\\alice'");
  await show(member, "sidbridge status");
  await showLogin(member, "her password", PASSWORD, true);
  await showLogin(member, "a wrong password", "not-her-password", false);

  if (values.shell) {
    console.log(`\nYou are root on the member. Every domain account's password is ${PASSWORD}. "exit" ends the demo.`);
    // Ctrl-C is for the programs in that shell.
    process.on("SIGINT", () => {});
    const env = { TERM: process.env.TERM ?? "dumb" };
    const shell = spawn("nsenter", hostCommand(member.keeper.pid, SHELL, { env, cwd: "/root" }), { stdio: "inherit" });
    await once(shell, "exit");
  }
} finally {
  await lab.stop();
  console.log("\nThe controller and the member are gone.");
}
