// A synthetic ratings file, for a first look with no data at hand.

const [USERS, ITEMS, TASTES] = [1200, 400, 4];

export function sampleFile() {
  // Park and Miller's generator: the same file every time.
  let state = 20240229;
  const uniform = () => (state = (state * 48271) % 2147483647) / 2147483647;
  const normal = () => Math.sqrt(-2 * Math.log(uniform())) * Math.cos(2 * Math.PI * uniform());
  const member = () => ({
    bias: 0.35 * normal(),
    weight: Math.exp(0.7 * normal()),
    tastes: Array.from({ length: TASTES }, normal),
  });
  const users = Array.from({ length: USERS }, member);
  const items = Array.from({ length: ITEMS }, member);
  const lines = ["user,item,rating"];
  users.forEach((user, u) => {
    items.forEach((item, i) => {
      if (uniform() > 0.07 * user.weight * item.weight) return;
      const match = user.tastes.reduce((sum, taste, k) => sum + taste * item.tastes[k], 0);
      const rating = Math.round(2 * (3.1 + user.bias + item.bias + 0.22 * match + 0.45 * normal())) / 2;
      lines.push(`user-${u + 1},item-${i + 1},${Math.min(5, Math.max(0.5, rating))}`);
    });
  });
  return new File([lines.join("\n")], "synthetic-ratings.csv", { type: "text/csv" });
}
