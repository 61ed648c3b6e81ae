// Prints each named user's ids and groups:  npx tsx whois.ts 'CORP\alice'
import { connect, SidbridgeError } from "sidbridge";

const client = await connect();
try {
  for (const name of process.argv.slice(2)) {
    const user = await client.accounts.getUser({ name });
    console.log(`${user.name} has uid ${user.uid}`);

    const { sids } = await client.accounts.getGroupSids({ sid: user.sid });
    const [names, ids] = await Promise.all([client.accounts.lookupSids({ sids }), client.accounts.mapSids({ sids })]);
    for (const [index, sid] of sids.entries()) {
      const group = names.results[index]?.principal?.name ?? sid;
      console.log(`  in ${group}, gid ${ids.results[index]?.id?.id ?? "unknown"}`);
    }
  }
} catch (error) {
  if (!(error instanceof SidbridgeError)) throw error;
  // "not-found" means that there is no such user. "unavailable" means that nobody knows just now.
  console.error(`${error.code}: ${error.message}`);
  process.exitCode = 1;
} finally {
  client.close();
}
